//! Reads subtitles from the nodes, and has their words indexed.

use std::time::Duration;

use futures_util::future::join_all;
use ropewalk_api::Problem;
use ropewalk_api::internal::{Extra, ReadExtra};
use ropewalk_rope::{Role, RopeId};

use super::Library;
use super::webvtt;
use crate::catalog::library::{Command, keys};

const INTERVAL: Duration = Duration::from_millis(250);
/// After a round in which some could not be read.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const TITLES_AT_ONCE: usize = 4;
/// So much of a title's subtitles is indexed, which is some 30 hours of speech. It is one entry in the log.
const TEXT_BYTES_MAX: usize = 2 << 20;
/// What a cue takes besides its text.
const CUE_BYTES: usize = 16;

pub async fn keep_indexed(library: &Library) {
    let (mut after, mut pause) = (None, INTERVAL);
    loop {
        let from = after.map(|sequence| keys::numbered(&keys::unindexed(), sequence));
        let waiting = library.catalog.read_local(|view| view.scan(&keys::unindexed(), from, TITLES_AT_ONCE));
        let waiting = waiting.await.unwrap_or_default();
        after = waiting.last().map(|it| it.0);
        let outcomes = join_all(waiting.iter().map(|&(sequence, rope)| index(library, sequence, rope))).await;
        for (&(_, rope), problem) in
            waiting.iter().zip(outcomes).filter_map(|(it, outcome)| Some((it, outcome.err()?)))
        {
            tracing::debug!(%rope, %problem, "could not index subtitles; trying again");
            pause = RETRY_INTERVAL;
        }
        if after.is_none() {
            tokio::time::sleep(std::mem::replace(&mut pause, INTERVAL)).await;
        }
    }
}

async fn index(library: &Library, sequence: u64, rope: RopeId) -> Result<(), Problem> {
    let found = library.catalog.read_local(move |view| {
        let subtitles = view.get(&keys::numbered(&keys::documents(), sequence))?.and_then(|it| it.subtitles);
        Ok(subtitles.zip(view.stored_rope(rope)?))
    });
    let Some((subtitles, entry)) = found.await? else { return Ok(()) };
    let (mut cues, mut size_bytes) = (Vec::new(), 0);
    for track in entry.playable.timeline.tracks.iter().filter(|track| track.role == Role::Subtitles) {
        let request = ReadExtra {
            playable: crate::nodes::only_track(&entry.playable, track.clone()),
            extra: Extra::Text,
        };
        let (strands, holders) = (&request.playable.strands, &request.playable.holders);
        let read = |node| {
            let request = request.clone();
            library.nodes.on_node(node, async move |api| api.read_extra(request).await)
        };
        let text = library.nodes.on_holders(strands, holders, read).await?;
        cues.extend(webvtt::cues(&String::from_utf8_lossy(&text)).map_while(|(at_ms, text)| {
            size_bytes += CUE_BYTES + text.len();
            (size_bytes <= TEXT_BYTES_MAX).then_some(crate::catalog::library::Cue(at_ms, text))
        }));
        if size_bytes > TEXT_BYTES_MAX {
            tracing::warn!(%rope, "search covers only the first 2 MiB of this title's subtitles");
            break;
        }
    }
    library.catalog.write(Command::IndexSubtitles { sequence, subtitles, cues }.into(), None).await
}
