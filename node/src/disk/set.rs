//! All of a node's disks: opened, grouped by device, measured and put in service.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use ropewalk_api::internal::DiskReport;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, NodeId};

use super::marker::Roster;
use super::{Device, Directory, Disk, probe};
use crate::config::DEVICE_MEMORY_BYTES_MIN;
use crate::metrics::Metrics;
use crate::scheduler::Settings;
use crate::{Config, StartError};

pub(crate) struct Disks {
    pub node: NodeId,
    pub in_service: Vec<Arc<Disk>>,
    pub devices: Vec<Arc<Device>>,
    /// Disks that the node has used before and could not open.
    missing: Vec<(DiskId, PathBuf, String)>,
}

impl Disks {
    /// Blocks while the devices are measured, side by side.
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Self, StartError> {
        let mut roster = Roster::load(&config.data)?;
        let paths =
            if config.disks.is_empty() { std::slice::from_ref(&config.default_disk) } else { &config.disks };
        let (mut by_device, mut lost) = (BTreeMap::<String, Vec<Directory>>::new(), Vec::new());
        for path in paths {
            let path =
                std::path::absolute(path).map_err(StartError::io(path))?.components().collect::<PathBuf>();
            let known = roster.disks.get(&path).copied();
            match (Directory::open(&path, config.cluster, known.is_some()), known) {
                (Ok(directory), _) => {
                    if by_device.values().flatten().any(|other| other.id == directory.id) {
                        return Err(StartError::Damaged(
                            path,
                            "it is a copy of another of this node's disks".into(),
                        ));
                    }
                    roster.disks.insert(path, directory.id);
                    by_device.entry(directory.hardware.name.clone()).or_default().push(directory);
                }
                // One dead disk does not take the others out of service.
                (Err(error @ (StartError::NoMarker(_) | StartError::Io(..))), Some(id)) => {
                    lost.push((id, path, error))
                }
                (Err(error), _) => return Err(error),
            }
        }
        if by_device.is_empty() {
            return Err(lost.swap_remove(0).2);
        }
        let memory_bytes = config.memory_bytes / by_device.len() as u64;
        if memory_bytes < DEVICE_MEMORY_BYTES_MIN {
            return Err(StartError::Memory(by_device.len()));
        }
        roster.save(&config.data)?;

        let started = std::thread::scope(|scope| {
            let start =
                |directories| scope.spawn(move || start_device(directories, memory_bytes, config, metrics));
            let threads: Vec<_> = by_device.into_values().map(start).collect();
            let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            threads.into_iter().map(join).collect::<Result<Vec<Vec<Arc<Disk>>>, StartError>>()
        })?;
        lost.iter().for_each(|(_, _, error)| tracing::error!(%error, "starting without a disk"));
        Ok(Self {
            node: roster.id,
            devices: started.iter().map(|disks| disks[0].device.clone()).collect(),
            in_service: started.into_iter().flatten().collect(),
            missing: lost.into_iter().map(|(id, path, error)| (id, path, error.to_string())).collect(),
        })
    }

    /// A disk that can be used now.
    pub fn get(&self, id: DiskId) -> Result<&Arc<Disk>, Problem> {
        let unavailable = |cause| Err(ProblemKind::Unavailable.because(cause));
        match self.in_service.iter().find(|disk| disk.directory.id == id) {
            Some(disk) => disk.fault().map_or(Ok(disk), unavailable),
            None => unavailable(match self.missing.iter().find(|missing| missing.0 == id) {
                Some((_, _, fault)) => fault.clone(),
                None => {
                    format!("disk {id} is not attached; start the node with it among its --disk directories")
                }
            }),
        }
    }

    pub fn reports(&self) -> Vec<DiskReport> {
        let missing = self.missing.iter().map(|(id, path, fault)| DiskReport {
            id: *id,
            path: path.display().to_string(),
            device: String::new(),
            fault: Some(fault.clone()),
            capacity_bytes: 0,
            free_bytes: 0,
            headroom: 0.0,
            booked: 0.0,
            damaged: Vec::new(),
            sessions: 0,
            transfer_bytes_per_s: 0,
            positioning_s: 0.0,
            queue_depth: 0,
        });
        self.in_service.iter().map(|disk| disk.report()).chain(missing).collect()
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        self.devices.iter().for_each(|device| device.stop());
    }
}

/// `directories` are all on one device, and there is at least one.
fn start_device(
    directories: Vec<Directory>,
    memory_bytes: u64,
    config: &Config,
    metrics: &Metrics,
) -> Result<Vec<Arc<Disk>>, StartError> {
    let (first, began) = (&directories[0], std::time::Instant::now());
    let stroke_bytes =
        first.hardware.size_bytes.unwrap_or_else(|| first.space().unwrap_or_default().capacity_bytes);
    let model = probe::measure(&directories.iter().collect::<Vec<_>>(), stroke_bytes);
    tracing::info!(
        device = first.hardware.name,
        transfer_bytes_per_s = model.transfer_bytes_per_s as u64,
        transfer_bytes_per_s_min = model.transfer_bytes_per_s_min as u64,
        settle_s = model.settle_s as f32,
        stroke_s = model.stroke_s as f32,
        queue_depth = model.queue_depth,
        took_s = began.elapsed().as_secs_f32(),
        "measured a device"
    );
    let settings = Settings { model, memory_bytes, policy: config.policy, read_order: config.read_order };
    let device = Device::start(first.hardware.name.clone(), settings, metrics.clone())
        .map_err(StartError::io(&first.path))?;
    Ok(directories.into_iter().map(|directory| Arc::new(Disk::new(directory, device.clone()))).collect())
}
