//! How fast a device is: as the operator says, as it is measured, or else as a hard drive.

use std::os::fd::AsFd;
use std::time::Instant;

use ropewalk_placement::DiskModel;

use super::directory::Directory;
use crate::config::Options;
use crate::device::probe::{self, Site};

/// What a device's scheduler starts from.
#[derive(Debug, Clone)]
pub(super) struct Speed {
    pub model: DiskModel,
    /// Present if the model is only an assumption.
    pub warning: Option<String>,
}

/// `directories` are all on one device, and there is at least one. It blocks for up to 5 s, or only briefly
/// if the device still is as it was `known` to be.
pub(super) fn speed(directories: &[Directory], options: &Options, known: Option<DiskModel>) -> Speed {
    let (first, began) = (&directories[0], Instant::now());
    let device = &first.hardware.name;
    let stroke_bytes =
        first.hardware.size_bytes.unwrap_or_else(|| first.space().unwrap_or_default().capacity_bytes).max(1);
    if let Some(model) = options.profile_of(directories.iter().map(|directory| &*directory.path)) {
        let transfer_bytes_per_s = model.transfer_bytes_per_s as u64;
        tracing::info!(device, transfer_bytes_per_s, "a device has the profile that was set");
        let model = DiskModel { stroke_bytes, queue_depth: model.queue_depth.max(1), ..model };
        return Speed { model, warning: None };
    }
    let sites: Vec<_> = directories.iter().map(site).collect();
    if let Some(model) = known.filter(|it| it.stroke_bytes == stroke_bytes && probe::agrees_with(&sites, it))
    {
        tracing::info!(
            device,
            took_s = began.elapsed().as_secs_f32(),
            "a device is as it was measured before the restart"
        );
        return Speed { model, warning: None };
    }
    let measured = match &first.hardware.cached_because {
        Some(cause) => Err(cause.clone()),
        None => probe::measure(&sites, stroke_bytes),
    };
    match measured {
        Ok(model) => {
            tracing::info!(
                device,
                transfer_bytes_per_s = model.transfer_bytes_per_s as u64,
                transfer_bytes_per_s_min = model.transfer_bytes_per_s_min as u64,
                settle_s = model.settle_s as f32,
                stroke_s = model.stroke_s as f32,
                queue_depth = model.queue_depth,
                took_s = began.elapsed().as_secs_f32(),
                "measured a device"
            );
            Speed { model, warning: None }
        }
        Err(cause) => {
            let warning = format!(
                "its speed can't be measured, since {cause}; a hard drive's is assumed, so say what it is \
                 with --drive-profile"
            );
            tracing::warn!(device, disk = %first.path.display(), "{warning}");
            Speed { model: DiskModel { stroke_bytes, ..DiskModel::HARD_DRIVE }, warning: Some(warning) }
        }
    }
}

fn site(directory: &Directory) -> Site<'_> {
    Site {
        root: directory.root.as_fd(),
        incoming: directory.incoming.as_fd(),
        strands: directory.strands.as_fd(),
        // Directories are hashed, so the first names are as good as any.
        strand_names: directory.strand_names().take(probe::STRANDS_MAX).collect(),
        free_bytes: directory.space().unwrap_or_default().free_bytes,
        partition_start_bytes: directory.hardware.partition_start_bytes,
    }
}
