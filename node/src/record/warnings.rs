//! What has gone wrong with a recording without ending it. Each kind is told once.

use std::collections::BTreeMap;

use ropewalk_rope::RopeId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Warning {
    OverBitrate,
    HeldBack,
    ReplicaMissed,
    SilenceKept,
    FramesLost,
    TakenOver,
}

#[derive(Default)]
pub(super) struct Warnings(BTreeMap<Warning, String>);

impl Warnings {
    pub fn add(&mut self, rope: RopeId, kind: Warning, cause: &str) {
        self.0.entry(kind).or_insert_with(|| {
            let text = match kind {
                Warning::OverBitrate => {
                    "The encoder has exceeded the reserved bitrate, and the excess gets only \
                    spare time. Lower its bitrate, or record with a higher max_bitrate_bps."
                        .into()
                }
                Warning::HeldBack => {
                    format!("The encoder was held back, because {cause}. A live source may have lost frames.")
                }
                Warning::ReplicaMissed => format!("A replica fell behind, and is left to repair: {cause}."),
                Warning::SilenceKept => format!("Some silence was not eliminated: {cause}."),
                Warning::FramesLost => {
                    "Parts of the stream were missing or damaged, and were left out up to the next keyframe. \
                     Check the encoder's network."
                        .into()
                }
                Warning::TakenOver => {
                    "A push took over from one that was still sending. Do two encoders have the key?".into()
                }
            };
            tracing::warn!(%rope, "{text}");
            text
        });
    }

    pub fn has(&self, kind: Warning) -> bool {
        self.0.contains_key(&kind)
    }

    pub fn sentences(&self) -> Vec<String> {
        self.0.values().cloned().collect()
    }
}
