//! Recordings. A rope that is being recorded has one version, which grows in place.

use std::ops::Range;

use jiff::Timestamp;
use ropewalk_api::internal::pushes::Wait;
use ropewalk_api::internal::{
    RecordingEnd, RecordingReport, SEAL_STRANDS_MAX, SEALS_AHEAD_MAX, Seal, seal_bundle,
};
use ropewalk_api::recordings::RecordingState;
use ropewalk_api::sites::EventKind;
use ropewalk_rope::{DiskId, RopeId, Timeline};
use serde_json::json;

use super::{Change, Result};
use crate::catalog::recordings::{self, Command, Ended, Handover, Record, SEALS_SKIPPED};
use crate::catalog::records::{self, Garbage, Head, Intent};
use crate::catalog::view::missing;
use crate::catalog::{Commit, NewBundle, Outcome, Rejection, Target};

/// More than a day of standing still.
const WAIT_ENTRIES_MAX: u32 = 60_000;
const WAITS_MAX: usize = 1000;

impl Change<'_> {
    pub fn recording(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Begin { rope, node, disks, terms } => {
                let (id, creator, created_at) = (rope.id, rope.access.creator.clone(), rope.created_at);
                let empty =
                    Commit { target: Target::Rope(rope), timeline: Timeline::default(), bundle: None };
                if let Err(rejection) = self.commit(empty)? {
                    return Ok(Err(rejection));
                }
                let head =
                    self.get(&records::head(id))?.ok_or_else(|| missing(format_args!("title {id}")))?;
                let (seals, duration, size_bytes, warnings, ended, channel, handovers, waits) =
                    Default::default();
                let record = Record {
                    rope: id,
                    sequence: head.sequence,
                    creator,
                    node,
                    disks,
                    terms,
                    created_at,
                    seals,
                    duration,
                    size_bytes,
                    warnings,
                    ended,
                    channel,
                    handovers,
                    waits,
                };
                self.put(records::head(id), &Head { recording: true, ..head });
                self.put(recordings::record(id), &record);
                self.put(recordings::under_way(id), &id);
                self.put(recordings::listing(record.sequence), &id);
                Ok(Ok(()))
            }
            Command::AddDisk { rope, disk } => {
                let record = self.view.recording(rope)?;
                if let Some(mut record) = record.filter(|it| it.ended.is_none() && !it.disks.contains(&disk))
                {
                    record.disks.push(disk);
                    self.put(recordings::record(rope), &record);
                }
                Ok(Ok(()))
            }
            Command::HandOver { rope, seals, node, disks } => {
                let Some(mut record) = self.unchanged(rope, seals)? else {
                    return Ok(Err(Rejection::Outdated));
                };
                self.discard_seals(rope, seals..seals + SEALS_AHEAD_MAX, &record.disks)?;
                let disks = std::mem::replace(&mut record.disks, disks);
                record.handovers.push(Handover { first_skipped: seals, disks });
                self.put(recordings::record(rope), &Record { node, seals: seals + SEALS_SKIPPED, ..record });
                Ok(Ok(()))
            }
            Command::Wait { rope, seals } => {
                self.unchanged(rope, seals)?.map_or(Ok(()), |record| self.note_wait(record)).map(Ok)
            }
            Command::Report { report, at } => self.take_report(report, at),
            Command::Forget { ropes } => {
                ropes.into_iter().try_for_each(|rope| self.forget_recording(rope)).map(Ok)
            }
        }
    }

    fn unchanged(&self, rope: RopeId, seals: u64) -> Result<Option<Record>> {
        Ok(self.view.recording(rope)?.filter(|record| record.ended.is_none() && record.seals == seals))
    }

    fn note_wait(&mut self, mut record: Record) -> Result<()> {
        let Some(head) = self.view.stored_head(record.rope)? else { return Ok(()) };
        let tracks = self.view.current_version(&head)?.timeline.tracks;
        let lengths: Vec<_> = tracks.iter().map(|track| (track.id, track.duration())).collect();
        let (count, entries) = (record.waits.len(), record.waits.iter().map(|wait| wait.count).sum::<u32>());
        match record.waits.last_mut().filter(|last| last.lengths == lengths) {
            _ if entries >= WAIT_ENTRIES_MAX || count >= WAITS_MAX => return Ok(()),
            Some(last) => last.count += 1,
            None => record.waits.push(Wait { lengths, count: 1 }),
        }
        self.put(recordings::record(record.rope), &record);
        Ok(())
    }

    fn take_report(&mut self, report: RecordingReport, at: Timestamp) -> Result<Outcome> {
        let RecordingReport { rope, seals, left_out, warnings, mut end } = report;
        let Some(mut record) = self.view.recording(rope)? else { return Ok(Err(Rejection::NoRope)) };
        let last = end.as_ref().and_then(|end| end.seals_begun).or(seals.first().map(|seal| seal.number));
        let replaced =
            last.and_then(|last| record.handovers.iter().find(|it| last < it.first_skipped + SEALS_SKIPPED));
        if let Some((Handover { first_skipped, disks }, last)) = replaced.zip(last) {
            // It has stopped writing only when it sends its end.
            return match end {
                Some(_) => self.discard_seals(rope, *first_skipped..last, disks).map(Ok),
                None => Ok(Err(Rejection::Outdated)),
            };
        }
        let head = self.view.stored_head(rope)?;
        let (had_begun, had_ended) = (record.seals > 0, record.ended.is_some());
        let title = head.as_ref().map(|head| head.title.clone());
        if !had_ended {
            record.warnings = warnings;
            if let Some(head) = head {
                if let Err(rejection) = self.grow(&mut record, head, seals, left_out)? {
                    return Ok(Err(rejection));
                }
            } else {
                let (reason, seals_begun) =
                    (Some("its title was deleted".into()), end.and_then(|end| end.seals_begun));
                end = Some(RecordingEnd { state: RecordingState::Finished, reason, seals_begun });
            }
        }
        if !had_begun && record.seals > 0 {
            self.announce(
                EventKind::RecordingStarted,
                at,
                json!({"id": rope, "title": title, "channel": record.channel}),
            )?;
        }
        if let Some(end) = end {
            self.end_recording(&mut record, end, at)?;
        }
        if let Some(Ended { state, reason, .. }) = record.ended.as_ref().filter(|_| !had_ended) {
            let duration_s = record.duration.seconds();
            let data = json!({"id": rope, "title": title, "channel": record.channel, "state": state, "reason": reason, "duration_s": duration_s});
            self.announce(EventKind::RecordingEnded, at, data)?;
        }
        self.put(recordings::record(rope), &record);
        Ok(Ok(()))
    }

    fn grow(
        &mut self,
        record: &mut Record,
        head: Head,
        mut seals: Vec<Seal>,
        left_out: Vec<String>,
    ) -> Result<Outcome> {
        seals.retain(|seal| seal.number >= record.seals);
        if seals.is_empty() {
            return Ok(Ok(()));
        }
        let (rope, version) = (head.id, self.get(&records::version(head.id, head.version))?);
        let mut version = version.ok_or_else(|| missing(format_args!("a version of title {rope}")))?;
        for Seal { number, tracks, strands, disks } in seals {
            if number != record.seals {
                return Ok(Err(Rejection::Outdated));
            }
            record.seals += 1;
            record.size_bytes += strands.iter().map(|strand| strand.sections.file_bytes()).sum::<u64>();
            // The recording has stood for this intent since it began.
            let (upload, started_at) = (seal_bundle(rope, number), record.created_at);
            self.put(
                records::intent(upload),
                &Intent { upload, member: 0, disks: record.disks.clone(), started_at },
            );
            let wanted = strands.iter().map(|strand| strand.id).collect();
            if let Err(rejection) = self.add_bundle(NewBundle { upload, strands, disks }, &wanted)? {
                return Ok(Err(rejection));
            }
            let known = &mut version.timeline.tracks;
            for track in tracks {
                match known.binary_search_by_key(&track.id, |known| known.id) {
                    Ok(place) => known[place].pieces.extend(track.pieces),
                    Err(place) => known.insert(place, track),
                }
            }
        }
        record.duration = version.timeline.duration();
        if head.left_out != left_out {
            self.put(records::head(rope), &Head { left_out, ..head });
        }
        // What is left to fail here is the node's mistake, which it must not repeat for ever.
        Ok(self.store_version(rope, &version)?.map_err(|_| Rejection::Outdated))
    }

    /// A node that was taken for lost may end it once more, when it has really stopped writing.
    fn end_recording(&mut self, record: &mut Record, end: RecordingEnd, at: Timestamp) -> Result<()> {
        let (rope, ahead) = (record.rope, record.seals + SEALS_AHEAD_MAX);
        if record.ended.is_some() && end.seals_begun.is_none() {
            return Ok(());
        }
        let unreported = record.seals..end.seals_begun.map_or(ahead, |begun| begun.min(ahead));
        self.discard_seals(rope, unreported, &record.disks)?;
        if record.ended.is_some() {
            return Ok(());
        }
        self.remove(recordings::under_way(rope))?;
        if let Some(head) = self.get(&records::head(rope))? {
            let interrupted = end.state != RecordingState::Finished;
            self.put(records::head(rope), &Head { recording: false, interrupted, updated_at: at, ..head });
            if record.seals == 0 {
                // It exists, so this can't be rejected.
                let _ = self.delete_rope(rope)?;
            }
        }
        record.ended = Some(Ended { state: end.state, reason: end.reason, at });
        Ok(())
    }

    fn discard_seals(&mut self, rope: RopeId, numbers: Range<u64>, disks: &[DiskId]) -> Result<()> {
        for number in numbers {
            for strand in (0..SEAL_STRANDS_MAX).map(|place| seal_bundle(rope, number).strand(place)) {
                disks.iter().try_for_each(|&disk| self.discard(disk, Garbage::Strand(strand)))?;
            }
        }
        Ok(())
    }

    fn forget_recording(&mut self, rope: RopeId) -> Result<()> {
        if let Some(record) = self.view.recording(rope)?.filter(|record| record.ended.is_some()) {
            self.remove(recordings::record(rope))?;
            self.remove(recordings::listing(record.sequence))?;
        }
        Ok(())
    }
}
