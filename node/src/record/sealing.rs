//! Makes strands of a recording's next portions, and stores them.

use std::sync::Arc;

use ropewalk_api::internal::{Seal, seal_bundle};
use ropewalk_api::{Problem, ProblemKind, SilenceThreshold};
use ropewalk_media::live::{self, Portion};
use ropewalk_media::silence;
use ropewalk_rope::strand::{Builder, Granularity};
use ropewalk_rope::{Medium, RopeId, RopeTime};
use tokio_util::sync::CancellationToken;

use super::replicas::Replicas;
use super::warnings::Warning;
use super::write_leases::Files;
use crate::convert::problems::conversion_problem;
use crate::convert::queue::ConversionQueue;
use crate::store::strand_writer::whole_file;

/// The replicas' disks may differ, so blocks are those that suit any disk fast enough to record on.
const GRANULARITY: Granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: 4 << 20 };
/// How long a seal waits to learn of its silence. Keeping that costs only space.
const SILENCE_PATIENCE: std::time::Duration = std::time::Duration::from_secs(1);

pub(super) struct Sealer {
    pub rope: RopeId,
    pub replicas: Arc<Replicas>,
    pub conversions: Arc<ConversionQueue>,
    pub silence_threshold_db: Option<SilenceThreshold>,
}

/// A seal that is durable, and what went wrong on the way.
pub(super) struct Sealed {
    pub seal: Seal,
    pub warnings: Vec<(Warning, String)>,
}

impl Sealer {
    pub async fn seal(self: Arc<Self>, number: u64, portions: Vec<Portion>) -> Result<Sealed, Problem> {
        let (this, cancel) = (self.clone(), CancellationToken::new());
        // A backlog is not live, and its sound takes longer to decode.
        let length =
            portions.iter().map(|it| it.track.edits.iter().map(|edit| edit.duration).sum::<RopeTime>()).max();
        let patience =
            SILENCE_PATIENCE.mul_f64((length.unwrap_or_default().seconds() - 2.0).clamp(1.0, 30.0));
        let mut building = tokio::task::spawn_blocking({
            let cancel = cancel.clone();
            move || this.build(number, portions, &cancel)
        });
        let built = match tokio::time::timeout(patience, &mut building).await {
            Ok(built) => built,
            Err(_) => {
                cancel.cancel();
                building.await
            }
        };
        let (mut sealed, files) = built.map_err(|error| ProblemKind::Internal.because(error))??;
        let stored = self.replicas.store(files).await?;
        sealed.seal.disks = stored.disks;
        sealed.warnings.extend(stored.over_bitrate.then(|| (Warning::OverBitrate, String::new())));
        sealed.warnings.extend(stored.missed.map(|problem| (Warning::ReplicaMissed, problem.detail)));
        Ok(sealed)
    }

    fn build(
        &self,
        number: u64,
        portions: Vec<Portion>,
        cancel: &CancellationToken,
    ) -> Result<(Sealed, Files), Problem> {
        let mut seal = Seal { number, tracks: Vec::new(), strands: Vec::new(), disks: Vec::new() };
        let (mut files, mut warnings) = (Files::new(), Vec::new());
        for (place, portion) in portions.into_iter().enumerate() {
            let silent = self.find_silence(&portion, cancel).unwrap_or_else(|cause| {
                warnings.push((Warning::SilenceKept, cause));
                None
            });
            let id = seal_bundle(self.rope, number).strand(place);
            let (description, samples) = (portion.track.description(id, portion.id), &portion.track.samples);
            let builder = match silent {
                Some(silent) => Builder::with_silence(description, samples, GRANULARITY, &silent),
                None => Builder::new(description, samples, GRANULARITY),
            };
            let (index, pieces) = whole_file(builder, portion.bytes.into())
                .ok_or_else(|| ProblemKind::Internal.because("a track's sizes don't add up"))?;
            files.push((id, pieces));
            seal.strands.push(index.info());
            seal.tracks.push(index.description.origin);
        }
        Ok((Sealed { seal, warnings }, files))
    }

    /// A flag for each sample, if silence is to be eliminated from it.
    fn find_silence(
        &self,
        portion: &Portion,
        cancel: &CancellationToken,
    ) -> Result<Option<Vec<bool>>, String> {
        let format = &portion.track.format;
        let Some(threshold_db) = self.silence_threshold_db.filter(|_| format.medium == Medium::Audio) else {
            return Ok(None);
        };
        if !portion.track.samples.iter().any(|sample| silence::is_supported(format, sample.duration)) {
            return Err(format!("it can be in AAC and Opus, and this is {}", format.codec));
        }
        let found = self.conversions.quick_slot(cancel).and_then(|slot| {
            let found = slot.run(cancel, &|_| (), |converter, control| {
                live::find_silence_in_portion(
                    converter,
                    &slot.path("sound"),
                    portion,
                    threshold_db.into(),
                    control,
                )
            });
            found.map_err(conversion_problem)
        });
        found
            .map(Some)
            .map_err(|problem| if cancel.is_cancelled() { "ffmpeg was busy".into() } else { problem.detail })
    }
}

/// Refuses to promise what takes ffmpeg where there is none.
pub(super) async fn check_ffmpeg(conversions: Arc<ConversionQueue>) -> Result<(), Problem> {
    let mut command = tokio::process::Command::new(&conversions.converter.ffmpeg);
    let started =
        command.arg("-version").stdin(std::process::Stdio::null()).kill_on_drop(true).output().await;
    started.map(drop).map_err(|error| {
        ProblemKind::UnsupportedMedia.because(format!(
            "eliminate_silence needs ffmpeg on the server, which can't be run ({error}); install it, or leave that out"
        ))
    })
}
