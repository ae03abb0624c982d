//! What keeps a backup playable, and a restored catalog from costing media.

use std::collections::BTreeSet;

use jiff::Timestamp;
use ropewalk_api::internal::{RecordingEnd, RecordingReport};
use ropewalk_api::recordings::RecordingState;

use super::{Change, Result};
use crate::catalog::backup::{self, Command, Latest, SPARED_FOR};
use crate::catalog::records::{self, Garbage, Removal};
use crate::catalog::versions::{self, Hold, Past};
use crate::catalog::{Outcome, recordings};

const SPARED_STRANDS_MAX: usize = 1 << 15;
/// How many records of one kind a command changes.
const BATCH_MAX: usize = 256;

impl Change<'_> {
    pub fn backup(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Taken { at } => self.note_backup(at).map(Ok),
            Command::Doubt { at } => self.doubt(at),
        }
    }

    fn note_backup(&mut self, at: Timestamp) -> Result<()> {
        let mut strands = BTreeSet::new();
        for scattered in self.view.scattered(SPARED_STRANDS_MAX)? {
            let room = SPARED_STRANDS_MAX - strands.len();
            let holds: Vec<Hold> = self.view.scan(&versions::holds(scattered.rope), None, room)?;
            strands.extend(holds.into_iter().map(|hold| hold.strand));
        }
        self.put(backup::latest(), &Latest { at, strands });
        Ok(())
    }

    /// Puts off the removal of what this command has made garbage of, if the last backup needs it.
    ///
    /// It is for gathering, which nobody asked for, and which would leave the backup's rope with no media.
    pub(super) fn spare_for_backup(&mut self) -> Result<()> {
        let Some(Latest { at, strands }) = self.get(&backup::latest())? else { return Ok(()) };
        let rests_until = at.checked_add(SPARED_FOR).ok();
        for disk in self.view.disks()? {
            let start = records::garbage_on(disk.id).0;
            let written = self.writes.range_mut(start.clone()..).take_while(|it| it.0.starts_with(&start));
            for value in written.filter_map(|(_, value)| value.as_mut()) {
                let removal: Removal = records::decode(value)?;
                if matches!(removal.item, Garbage::Strand(strand) if strands.contains(&strand)) {
                    *value = records::encode(&Removal { rests_until, ..removal });
                }
            }
        }
        Ok(())
    }

    fn doubt(&mut self, at: Timestamp) -> Result<Outcome> {
        for intent in self.view.scan(&records::intents(), None, BATCH_MAX)? {
            self.remove(records::intent(intent.upload))?;
        }
        for disk in self.view.disks()? {
            for removal in self.view.garbage(disk.id, None, BATCH_MAX)? {
                self.remove(records::garbage(disk.id, removal.item))?;
            }
        }
        // A rope may have been reverted to one of these, so each is kept as if it had just been replaced.
        for past in self.view.oldest_versions(BATCH_MAX)?.into_iter().filter(|past| past.superseded_at < at) {
            self.remove(versions::expiry(&past))?;
            let past = Past { superseded_at: at, ..past };
            self.put(versions::expiry(&past), &past);
            self.put(versions::past(past.rope, past.number), &past);
        }
        let Some(record) = self.view.recordings_under_way()?.pop() else { return Ok(Ok(())) };
        let end = RecordingEnd {
            state: RecordingState::Interrupted,
            reason: Some("the catalog was restored from a copy that was taken meanwhile".into()),
            // Whatever it went on to write is no garbage.
            seals_begun: Some(record.seals),
        };
        let (rope, warnings) = (record.rope, record.warnings);
        let report =
            RecordingReport { rope, seals: Vec::new(), left_out: Vec::new(), warnings, end: Some(end) };
        self.recording(recordings::Command::Report { report, at })
    }
}
