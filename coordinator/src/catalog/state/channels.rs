//! Channels, and refused pushes.

use ropewalk_api::sites::EventKind;
use ropewalk_rope::ChannelId;
use serde_json::json;

use super::{Change, Result};
use crate::catalog::channels::{self, CHANNELS_MAX, Channel, Command, Refusal};
use crate::catalog::recordings::{self, Record};
use crate::catalog::view::missing;
use crate::catalog::{Head, Outcome, Rejection, records};

const REFUSALS_MAX: usize = 100;
/// So that one encoder that keeps trying does not push the others out.
const ALIKE_MAX: usize = 3;

impl Change<'_> {
    pub fn change_channels(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Add { .. } if self.view.channels()?.len() >= CHANNELS_MAX => {
                Ok(Err(Rejection::TooManyChannels))
            }
            Command::Add { channel } => {
                self.put(channels::channel(channel.id), &channel);
                Ok(Ok(()))
            }
            Command::Change { id, change, owner } => self.change_channel(id, |it| it.apply(change, owner)),
            Command::SetSecret { id, secret } => self.change_channel(id, |it| it.secret = secret),
            Command::SetStanding { id, disks, reservation } => {
                self.change_channel(id, |it| (it.disks, it.reservation) = (disks, reservation))
            }
            Command::Remove { id } => {
                Ok(self.remove(channels::channel(id))?.map(drop).ok_or(Rejection::NoChannel))
            }
            Command::Record { id, rope, node, disks, terms } => {
                let Some(channel) = self.get(&channels::channel(id))? else {
                    return Ok(Err(Rejection::NoChannel));
                };
                if self.view.on_air(&channel)?.is_some() {
                    return Ok(Err(Rejection::Outdated));
                }
                let new = rope.id;
                if let Err(rejection) =
                    self.recording(recordings::Command::Begin { rope, node, disks, terms })?
                {
                    return Ok(Err(rejection));
                }
                let begun = self.get(&records::head(new))?.zip(self.get(&recordings::record(new))?);
                let (head, record) = begun.ok_or_else(|| missing(format_args!("title {new}")))?;
                let head = Head { collection: channel.settings.collection, ..head };
                self.put(recordings::record(new), &Record { channel: Some(id), ..record });
                self.put(channels::channel(id), &Channel { rope: Some(new), ..channel });
                self.store_title(&head, &Default::default())
            }
            Command::Refuse { refusal } => self.note_refusal(refusal).map(Ok),
        }
    }

    fn change_channel(&mut self, id: ChannelId, change: impl FnOnce(&mut Channel)) -> Result<Outcome> {
        let Some(mut channel) = self.get(&channels::channel(id))? else {
            return Ok(Err(Rejection::NoChannel));
        };
        change(&mut channel);
        self.put(channels::channel(id), &channel);
        Ok(Ok(()))
    }

    fn note_refusal(&mut self, refusal: Refusal) -> Result<()> {
        let push = refusal.push.clone();
        self.update(channels::refusals(), |all| {
            all.insert(0, refusal);
            let mut alike = 0;
            all.retain(|it| {
                let is_alike = (it.push.channel, it.push.rope) == (push.channel, push.rope);
                alike += usize::from(is_alike);
                !is_alike || alike <= ALIKE_MAX
            });
            all.truncate(REFUSALS_MAX);
        })?;
        let id = push.channel.map(|it| it.to_string()).or(push.rope.map(|it| it.to_string()));
        let data = json!({
            "id": id, "channel": push.channel, "rope": push.rope, "name": push.name, "from": push.from,
            "reason": push.reason,
        });
        self.announce(EventKind::PushRefused, push.at, data)
    }
}
