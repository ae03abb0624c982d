//! Puts refused pushes on record. Anyone can cause one, so only so many are written.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_api::channels::RefusedPush;
use ropewalk_api::internal::pushes::PushAddress;
use ropewalk_rope::{ChannelId, RopeId};

use super::Channels;
use crate::catalog::CHANNELS;
use crate::catalog::channels::{Command, Refusal};

/// An encoder tries again every few seconds. The same refusal is written once in this time.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);
const REASON_CHARS_MAX: usize = 500;
const KNOWN_MAX: usize = 10_000;

/// What a push was meant for, and why it was refused if it had the key.
type Likeness = (Option<ChannelId>, Option<RopeId>, Option<String>);

#[derive(Default)]
pub(super) struct Lately(Mutex<HashMap<Likeness, Instant>>);

impl Lately {
    fn is_news(&self, likeness: Likeness) -> bool {
        let mut known = self.0.lock();
        known.retain(|_, at| at.elapsed() < REPEAT_INTERVAL);
        known.len() < KNOWN_MAX
            && !known.contains_key(&likeness)
            && known.insert(likeness, Instant::now()).is_none()
    }
}

impl Channels {
    pub(super) async fn note_refusal(
        &self,
        target: PushAddress,
        from: Option<IpAddr>,
        reason: String,
    ) -> Result<(), Problem> {
        let (catalog, reason) = (&self.recordings.catalog, reason.chars().take(REASON_CHARS_MAX).collect());
        let mut push =
            RefusedPush { at: Timestamp::now(), from, channel: None, rope: None, name: None, reason };
        let (mut owner, mut has_key) = (None, false);
        match target {
            PushAddress::Key(key) => {
                if let Some((channel, is_right)) = self.named_by(&key).await? {
                    (push.channel, push.name) = (Some(channel.id), Some(channel.settings.name));
                    (owner, has_key) = (Some(channel.owner), is_right);
                }
            }
            PushAddress::Recording(rope) => {
                let found = catalog.read_local(move |view| Ok((view.recording(rope)?, view.head(rope)?)));
                let (record, head) = found.await?;
                owner = record.map(|it| it.creator).or(head.as_ref().map(|it| it.access.creator.clone()));
                (push.rope, push.name) = (owner.is_some().then_some(rope), head.map(|it| it.title));
            }
        }
        let likeness = (push.channel, push.rope, has_key.then(|| push.reason.clone()));
        if !CHANNELS.is_active(catalog).await? || !self.refused.is_news(likeness) {
            return Ok(());
        }
        catalog.write(Command::Refuse { refusal: Refusal { push, owner } }.into(), None).await
    }
}
