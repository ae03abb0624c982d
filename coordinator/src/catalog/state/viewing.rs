//! Adding to the viewing records, and removing them.

use std::collections::BTreeMap;

use ropewalk_api::sites::{Parts, Play, PlayBatch};

use super::{Change, Result};
use crate::catalog::viewing::{self, Command, DAY_S, Day, Progress};

impl Change<'_> {
    pub fn change_viewing(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Add { batch } => self.add_batch(batch)?,
            Command::BeginErasure { name_hash, at_s } => {
                self.update(viewing::erasure(&name_hash), |last_s| *last_s = at_s.max(*last_s))?;
            }
            Command::RemoveViewers { viewers, until_s } => {
                for key in viewers.iter().map(|(rope, viewer)| viewing::progress(*rope, viewer)) {
                    if self.get(&key)?.is_some_and(|it| it.at_s <= until_s) {
                        self.remove(key)?;
                    }
                }
            }
            Command::RemoveDays { days, until_s } => {
                for key in days.into_iter().map(|(rope, number)| viewing::day(rope, number)) {
                    if self.get(&key)?.is_some_and(|it| it.at_s <= until_s) {
                        self.remove(key)?;
                    }
                }
            }
            Command::EndErasures { until_s } => {
                let erasures = self.view.entries(&viewing::erasure(""), None).collect::<Result<Vec<_>>>()?;
                for (hash, _) in erasures.into_iter().filter(|&(_, at_s)| at_s <= until_s) {
                    self.remove(viewing::erasure(&String::from_utf8_lossy(&hash)))?;
                }
            }
        }
        Ok(())
    }

    fn add_batch(
        &mut self,
        PlayBatch { sender, run, number, at_s, plays, refusals }: PlayBatch,
    ) -> Result<()> {
        let (settings, last) = (self.view.cluster_settings()?, self.get(&viewing::last_batch(&sender))?);
        if !settings.viewing_records || last.is_some_and(|last| last.0 == run && last.1 >= number) {
            return Ok(());
        }
        self.put(viewing::last_batch(&sender), &(run, number));
        // What has expired and waits to be removed must not come back with the next play.
        let expired_s = at_s.saturating_sub_unsigned(settings.viewing_keep_s);
        let mut days = BTreeMap::<_, Day>::new();
        let refused =
            refusals.into_iter().map(|(rope, refusals)| (rope, Day { at_s, refusals, ..Day::default() }));
        for (rope, more) in refused.chain(plays.iter().map(|play| (play.rope, Day::of(play)))) {
            days.entry((rope, (more.at_s / DAY_S).try_into().unwrap_or(0))).or_default().add(more);
        }
        for ((rope, number), mut day) in days {
            let key = viewing::day(rope, number);
            self.get(&key)?.filter(|old| old.at_s > expired_s).into_iter().for_each(|old| day.add(old));
            self.put(key, &day);
        }
        let has_erasures = !self.view.scan(&viewing::erasure(""), None, 1)?.is_empty();
        for play in plays {
            if !(has_erasures && self.is_erased(&play)?) {
                self.add_progress(play, expired_s)?;
            }
        }
        Ok(())
    }

    fn is_erased(&self, play: &Play) -> Result<bool> {
        let Some(viewer) = &play.viewer else { return Ok(false) };
        Ok(self.get(&viewing::erasure(&viewing::name_hash(viewer.name())))? >= Some(play.at_s))
    }

    fn add_progress(&mut self, play: Play, expired_s: i64) -> Result<()> {
        let Play {
            rope, version, viewer: Some(viewer), at_s, is_first, watched_ms, parts, position_ms, ..
        } = play
        else {
            return Ok(());
        };
        let key = viewing::progress(rope, &viewer);
        let old = self.get(&key)?.filter(|it| it.at_s > expired_s).unwrap_or_default();
        // Nodes' batches can overtake each other.
        let latest = if old.at_s > at_s { old } else { Progress { at_s, version, position_ms, ..old } };
        let (plays, watched_ms) =
            (old.plays + u64::from(is_first), old.watched_ms.saturating_add(watched_ms));
        self.put(key, &Progress { plays, watched_ms, parts: Parts(old.parts.0 | parts.0), ..latest });
        Ok(())
    }
}
