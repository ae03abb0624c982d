//! Finds the recording for a push: the one under way, on its own node or on another, or else a new one.

use std::sync::Arc;

use jiff::Timestamp;
use ropewalk_api::internal::NodeApi;
use ropewalk_api::internal::pushes::{Continuation, PushTarget};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{NodeId, RopeId, Track};
use sha2::{Digest, Sha256};

use super::{Channels, check_rights, settings};
use crate::catalog::channels::{self, Channel};
use crate::catalog::recordings::{self as records, HANDOVERS_MAX, Record, SEALS_SKIPPED};
use crate::catalog::{Command, Rejection, View};
use crate::recordings::{self, Placing};

/// How often a push looks again because another has come between.
const RACES_MAX: usize = 10;

impl Channels {
    /// The channel that a key names, and whether it is that channel's present key.
    pub(super) async fn named_by(&self, key: &str) -> Result<Option<(Channel, bool)>, Problem> {
        let Some(id) = key.split('-').next().and_then(|id| id.parse().ok()) else { return Ok(None) };
        let found = self.recordings.catalog.read(move |view| view.get(&channels::channel(id))).await?;
        // Hashes are compared, so the time taken says nothing of the secret.
        let is_right = found.as_ref().is_some_and(|it| Sha256::digest(it.key()) == Sha256::digest(key));
        Ok(found.map(|channel| (channel, is_right)))
    }

    /// The channel whose key this is, if it may record.
    pub(super) async fn channel_of(&self, key: &str) -> Result<Channel, Problem> {
        let Some((channel, true)) = self.named_by(key).await? else {
            return Err(ProblemKind::NotFound.because("the stream key is wrong, or has been changed"));
        };
        let checking = move |view: &View<'_>| Ok(check_rights(view, &channel)?.map(|()| channel));
        self.recordings.catalog.read_local(checking).await?
    }

    pub(super) async fn open(&self, key: &str) -> Result<PushTarget, Problem> {
        for _ in 0..RACES_MAX {
            let channel = self.channel_of(key).await?;
            let own = channel.clone();
            let found = match self.recordings.catalog.read_local(move |view| view.on_air(&own)).await? {
                Some(record) => self.continue_with(&channel, record).await,
                None => self.begin(&channel).await,
            };
            match found {
                Err(problem) if problem == Rejection::Outdated.into() => {}
                found => {
                    let (rope, node) = found?;
                    let cluster = self.recordings.nodes.view();
                    let url = cluster.roster.nodes.get(&node).map(|it| it.registration.url.clone());
                    return Ok(PushTarget { rope, node, url: url.unwrap_or_default() });
                }
            }
        }
        Err(ProblemKind::Unavailable.because("other pushes to the channel keep coming between; try again"))
    }

    async fn begin(&self, channel: &Channel) -> Result<(RopeId, NodeId), Problem> {
        let (rope, terms) =
            (settings::new_rope(channel, Timestamp::now()), settings::terms(&channel.settings));
        let new = rope.id;
        self.hold(channel, &channel.disks, Some(new)).await;
        let placing =
            Placing { preferred: channel.disks.clone(), lost: None, from: Some(Continuation::default()) };
        let (node, disks) = recordings::admit(&self.recordings, new, terms, &placing).await?;
        self.commit(channels::Command::Record { id: channel.id, rope, node, disks, terms }.into(), new, node)
            .await?;
        tracing::info!(channel = %channel.id, rope = %new, "a channel has begun a recording");
        Ok((new, node))
    }

    /// It is `Outdated` if the recording is over, or has changed.
    async fn continue_with(&self, channel: &Channel, record: Record) -> Result<(RopeId, NodeId), Problem> {
        let (recordings, rope) = (&self.recordings, record.rope);
        let statuses = recordings::ask(recordings, record.node).await;
        if statuses.iter().flatten().any(|status| status.rope == rope) {
            let expect = async |node: Arc<dyn NodeApi>| node.expect_push(rope).await;
            let expecting = recordings.nodes.on_node(record.node, expect).await;
            return expecting.map(|()| (rope, record.node)).map_err(|_| Rejection::Outdated.into());
        }
        // One view, since the tracks must be those of the seals that are counted.
        let found =
            recordings.catalog.read(move |view| Ok((view.recording(rope)?, view.listed(rope)?))).await?;
        let (Some(now), entry) = found else { return Err(Rejection::Outdated.into()) };
        if now.ended.is_some() || now.handovers != record.handovers {
            return Err(Rejection::Outdated.into());
        }
        let tracks = entry.and_then(|entry| {
            let track =
                |it: &Track| Some((entry.playable.main_strand(it)?.info.format.clone(), it.duration()));
            entry.playable.timeline.tracks.iter().map(track).collect::<Option<Vec<_>>>()
        });
        let Some(tracks) = tracks.filter(|_| now.seals > 0 && now.handovers.len() < HANDOVERS_MAX) else {
            recordings
                .catalog
                .write(records::Command::interrupt(&now, recordings::LOST).into(), None)
                .await?;
            return Err(Rejection::Outdated.into());
        };
        self.hold(channel, &channel.disks, Some(rope)).await;
        let placing = Placing {
            preferred: channel
                .disks
                .iter()
                .chain(now.disks.iter().filter(|it| !channel.disks.contains(it)))
                .copied()
                .collect(),
            lost: statuses.is_none().then_some(now.node),
            from: Some(Continuation { first_seal: now.seals + SEALS_SKIPPED, tracks }),
        };
        let (node, disks) = recordings::admit(recordings, rope, now.terms, &placing).await?;
        self.commit(records::Command::HandOver { rope, seals: now.seals, node, disks }.into(), rope, node)
            .await?;
        tracing::info!(channel = %channel.id, %rope, %node, "a recording whose node was lost goes on");
        recordings.repair.wake();
        Ok((rope, node))
    }

    /// Has the catalog take a recorder that `node` has opened.
    async fn commit(&self, command: Command, rope: RopeId, node: NodeId) -> Result<(), Problem> {
        let written = self.recordings.catalog.write(command, None).await;
        if written.is_err() {
            recordings::withdraw(&self.recordings, node, rope).await;
        }
        written
    }
}
