//! What keeps a track from being copied, though its codec could be.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::gaps;
use super::shapes::{Shape, ShapeWatch};
use crate::demux::SourceTrack;

/// By the index of the upload's stream.
pub(super) type Faults = BTreeMap<usize, Fault>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// With the frame that suits all of it, if that is known.
    ChangingPicture(Option<Shape>),
    /// With the most channels that it has.
    ChangingSound(u32),
    Gaps,
}

/// Whether the track's index alone shows that it must be converted.
pub fn must_be_converted(track: &SourceTrack) -> bool {
    of_index(track).is_some()
}

fn of_index(track: &SourceTrack) -> Option<Fault> {
    track.format.sound?;
    // The channel count and the sample rate of an audio sample entry.
    let sounds =
        || track.sample_entries.iter().filter_map(|entry| Some((entry.get(24..26)?, entry.get(32..36)?)));
    if sounds().any(|sound| Some(sound) != sounds().next()) {
        return sounds().map(|(channels, _)| channels[1].into()).max().map(Fault::ChangingSound);
    }
    gaps::needs_converting(track).then_some(Fault::Gaps)
}

/// The fault of `track`, whose samples are in the MP4 at `path`.
pub(super) fn of_track(path: &Path, track: &SourceTrack) -> io::Result<Option<Fault>> {
    let Some(mut watch) = ShapeWatch::new(track) else { return Ok(of_index(track)) };
    let (file, mut run_start) = (File::open(path)?, 0);
    for run in &track.runs {
        let run_end = run_start + run.end - run.start;
        while let Some(wanted) = watch.awaited().filter(|wanted| wanted.start < run_end) {
            let mut bytes = vec![0; (wanted.end.min(run_end) - wanted.start) as usize];
            file.read_exact_at(&mut bytes, run.start + wanted.start - run_start)?;
            watch.skip_to(wanted.start);
            watch.take(&bytes);
        }
        run_start = run_end;
    }
    Ok(watch.has_changed().then(|| Fault::ChangingPicture(watch.frame())))
}
