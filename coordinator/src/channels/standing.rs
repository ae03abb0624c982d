//! The reservations that channels keep while idle. The leader renews them, and they outlast an election.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use ropewalk_api::Problem;
use ropewalk_api::channels::StandingReservation;
use ropewalk_api::internal::NodeApi;
use ropewalk_api::internal::pushes::Standing;
use ropewalk_rope::{DiskId, RopeId};

use super::{Channels, settings};
use crate::catalog::channels::{Channel, Command};
use crate::recordings::choose_disks;

const INTERVAL: Duration = Duration::from_secs(1);
/// A node answers from memory.
const PATIENCE: Duration = Duration::from_secs(2);
const AT_ONCE_MAX: usize = 256;

impl Channels {
    /// Runs for as long as this member leads.
    pub async fn keep_reserved(self: Arc<Self>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let Ok(channels) = self.recordings.catalog.read_local(|view| view.channels()).await else {
                continue;
            };
            let tend = async |channel| {
                if let Err(problem) = self.tend(channel).await {
                    tracing::debug!(%problem, "could not look after a channel's reservation");
                }
            };
            stream::iter(channels).for_each_concurrent(AT_ONCE_MAX, tend).await;
        }
    }

    async fn tend(&self, channel: Channel) -> Result<(), Problem> {
        let (catalog, cluster, id) = (&self.recordings.catalog, self.recordings.nodes.view(), channel.id);
        let (mut disks, mut reservation) = (Vec::new(), StandingReservation::None);
        if settings::wants_reservation(&channel.settings, Timestamp::now()) {
            let own = channel.clone();
            let record = catalog.read_local(move |view| view.on_air(&own)).await?;
            let preferred = record.as_ref().map_or(&channel.disks, |record| &record.disks);
            let is_unheard =
                |disk: &DiskId| cluster.node_of(*disk).is_some_and(|node| cluster.is_unheard(node));
            disks = match channel.disks.iter().any(is_unheard) {
                true => channel.disks.clone(),
                false => {
                    choose_disks(&cluster, (id.to_bytes(), channel.settings.max_bitrate_bps), preferred, &[])
                }
            };
            let is_held = self.hold(&channel, &disks, record.map(|it| it.rope)).await && !disks.is_empty();
            reservation = if is_held { StandingReservation::Held } else { StandingReservation::Waiting };
        }
        if (&disks, reservation) == (&channel.disks, channel.reservation) {
            return Ok(());
        }
        if reservation == StandingReservation::Waiting && channel.reservation != reservation {
            tracing::warn!(channel = %id, "there is no room yet for a channel's reservation");
        }
        let left = channel.disks.iter().filter(|disk| !disks.contains(disk));
        join_all(left.map(|&disk| self.send(Standing { channel: id, disk, bitrate_bps: None, rope: None })))
            .await;
        catalog.write(Command::SetStanding { id, disks, reservation }.into(), None).await
    }

    /// Says whether all of `disks` have it. `rope` is a recording that is to use it.
    pub(super) async fn hold(&self, channel: &Channel, disks: &[DiskId], rope: Option<RopeId>) -> bool {
        let (bitrate_bps, channel) = (Some(channel.settings.max_bitrate_bps), channel.id);
        let calls = disks.iter().map(|&disk| self.send(Standing { channel, disk, bitrate_bps, rope }));
        !join_all(calls).await.contains(&false)
    }

    async fn send(&self, standing: Standing) -> bool {
        let nodes = &self.recordings.nodes;
        let Some(node) = nodes.view().node_of(standing.disk) else { return false };
        let call =
            nodes.on_node(node, async move |node: Arc<dyn NodeApi>| node.hold_reservation(standing).await);
        matches!(tokio::time::timeout(PATIENCE, call).await, Ok(Ok(())))
    }
}
