//! Finds the silence in an upload's sound, so that it takes no space.

use std::path::Path;

use ropewalk_api::SilenceThreshold;
use ropewalk_media::demux::SourceTrack;
use ropewalk_media::{convert, live, silence};
use ropewalk_rope::Medium;

use super::source::Windowed;
use super::{Failure, Job};
use crate::convert::problems::conversion_problem;
use crate::convert::queue::ConversionSlot;

/// For each track, whether each sample is silent; `None` for one that is stored whole.
pub(crate) type Silences = Vec<Option<Vec<bool>>>;

impl Job {
    /// Looks at the `tracks` of the MP4 at `path`. What can't be done is told in `notes`, and fails nothing.
    pub(crate) fn find_silences(
        &self,
        slot: &ConversionSlot,
        (tracks, path): (&[SourceTrack], &Path),
        threshold: Option<SilenceThreshold>,
        notes: &mut Vec<String>,
    ) -> Result<Silences, Failure> {
        let find = |track: &SourceTrack| {
            let Some(threshold) = threshold.filter(|_| track.format.medium == Medium::Audio) else {
                return Ok(None);
            };
            let what = format!("the elimination of silence in {}", track.format.codec);
            if !track.samples.iter().any(|sample| silence::is_supported(&track.format, sample.duration)) {
                notes.push(format!("Left out {what}: it can be done in AAC and Opus."));
                return Ok(None);
            }
            let (mut file, scratch) = (Windowed::scratch(path, &self.places)?, slot.path("sound"));
            let found = slot.run(&self.cancel, &|_| (), |converter, control| {
                live::find_silence(converter, &scratch, (track, &mut file), threshold.into(), control)
            });
            match found {
                Err(error @ convert::Error::Cancelled) => Err(conversion_problem(error).into()),
                found => Ok(found.inspect_err(|error| notes.push(error.as_note(&what))).ok()),
            }
        };
        tracks.iter().map(find).collect()
    }
}
