//! The indexes of files, of what collections hold, and of words. They follow a title's head, whichever
//! command wrote that.

use std::collections::{BTreeMap, BTreeSet};

use ropewalk_rope::{Role, RopeId};
use sha2::{Digest, Sha256};

use super::{Change, Result};
use crate::catalog::access::{IndexEntry, keys::within};
use crate::catalog::library::{CUES_PER_RECORD, Cue, Document, SINCE_VERSION, keys, terms};
use crate::catalog::{Head, records};

const BACKFILLED_MAX: usize = if cfg!(test) { 2 } else { 128 };

impl Change<'_> {
    /// The size that a title counts for in its collection or in the trash.
    pub fn held_bytes(
        &self,
        head: &Head,
        old: Option<&IndexEntry>,
        is_same_version: bool,
    ) -> Result<Option<u64>> {
        if head.collection.is_none() && head.trashed.is_none() {
            return Ok(None);
        }
        // A recording would be added up again at each seal.
        let is_same = is_same_version && !self.writes.contains_key(&keys::files(head.id).0);
        let was_recording = self.view.get(&records::head(head.id))?.is_some_and(|it| it.recording);
        if let Some(bytes) =
            old.and_then(|it| it.size_bytes).filter(|_| head.recording || is_same && !was_recording)
        {
            return Ok(Some(bytes));
        }
        let version = self.get(&records::version(head.id, head.version))?;
        let mut strands = version.map(|it| it.timeline.strands()).unwrap_or_default();
        strands.extend(self.files(head.id)?.strands());
        let size = |id| Ok(self.get(&records::strand(id))?.map_or(0, |it| it.info.sections.file_bytes()));
        strands.into_iter().map(size).sum::<Result<_>>().map(Some)
    }

    /// `entries` are those of before and after.
    pub fn reindex_library(
        &mut self,
        rope: RopeId,
        head: Option<&Head>,
        entries: [Option<&IndexEntry>; 2],
    ) -> Result<()> {
        if self.view.cluster_version()? < SINCE_VERSION {
            return Ok(());
        }
        for (entry, is_added) in entries.into_iter().zip([false, true]) {
            let Some((entry, bytes)) = entry.and_then(|it| Some((it, it.size_bytes?))) else { continue };
            let count = |sum: u64, own| if is_added { sum + own } else { sum.saturating_sub(own) };
            self.update(keys::usage(entry.collection), |it| {
                (it.ropes, it.size_bytes) = (count(it.ropes, 1), count(it.size_bytes, bytes))
            })?;
        }
        if let Some((id, sequence)) = entries[1].and_then(|it| Some((it.collection?, it.sequence))) {
            self.update(keys::newest(id), |newest| *newest = sequence.max(*newest))?;
            self.update(keys::counts(), |counts| counts.filings += 1)?;
        }
        let before = self.view.get(&records::head(rope))?;
        let files = [self.view.get(&keys::files(rope))?, self.get(&keys::files(rope))?];
        let file_keys = [(before.as_ref(), &files[0]), (head, &files[1])].map(|(head, files)| {
            let mut found = BTreeMap::new();
            if let Some((head, files)) = head.filter(|head| head.trashed.is_none()).zip(files.as_ref()) {
                let by_hash = files
                    .own
                    .iter()
                    .map(|own| within(&keys::made_from(&own.file.digest.sha256), &rope.to_bytes()));
                let by_name = files.synced_name().map(|name| keys::synced(head.collection, name));
                found.extend(by_hash.chain(by_name).map(|key| (key.0, rope)));
            }
            found
        });
        self.replace_entries(file_keys);
        head.or(before.as_ref()).map_or(Ok(()), |it| self.index_words(it.sequence, head))
    }

    fn index_words(&mut self, sequence: u64, head: Option<&Head>) -> Result<()> {
        let key = || keys::numbered(&keys::documents(), sequence);
        let old = self.get(&key())?;
        let new = head.map(|head| self.document(head, old.as_ref())).transpose()?;
        if old == new {
            return Ok(());
        }
        self.replace_entries([&old, &new].map(|document| {
            let terms = document.iter().flat_map(|it| it.terms.split_whitespace());
            terms.map(|term| (keys::numbered(&keys::named(term), sequence).0, 0)).collect()
        }));
        let [old_subtitles, subtitles] =
            [&old, &new].map(|it| it.as_ref().and_then(|it| it.subtitles.as_ref()));
        if old_subtitles != subtitles {
            // At once, since words that were cut out must not be found.
            self.drop_transcript(sequence)?;
            let waiting = keys::numbered(&keys::unindexed(), sequence);
            match head.filter(|_| subtitles.is_some()) {
                Some(head) => self.put(waiting, &(sequence, head.id)),
                None => drop(self.remove(waiting)?),
            }
        }
        self.writes.insert(key().0, new.as_ref().map(records::encode));
        Ok(())
    }

    fn document(&self, head: &Head, old: Option<&Document>) -> Result<Document> {
        let details = self.get(&keys::details(head.id))?.unwrap_or_default();
        let day = details.recorded_on.map(|day| day.to_string());
        let texts = [&head.title, &details.description]
            .into_iter()
            .chain(&details.tags)
            .chain(details.fields.values());
        let terms = terms::joined(texts.chain(&day).flat_map(|text| terms::of(text)).collect());
        let key = records::version(head.id, head.version);
        // A timeline can be long, so it is read only if it may have changed. A recording has no subtitles.
        if let Some(old) = old.filter(|_| head.recording || !self.writes.contains_key(&key.0)) {
            return Ok(Document { terms, ..old.clone() });
        }
        let tracks = self.get(&key)?.map(|version| version.timeline.tracks).unwrap_or_default();
        let pieces: Vec<_> =
            tracks.iter().filter(|it| it.role == Role::Subtitles).map(|it| &it.pieces).collect();
        let digest = Sha256::digest(records::encode(&pieces));
        let subtitles = (!pieces.is_empty()).then(|| data_encoding::HEXLOWER.encode(&digest[..16]));
        Ok(Document { rope: head.id, terms, subtitles })
    }

    fn drop_transcript(&mut self, sequence: u64) -> Result<()> {
        let mut spoken = BTreeSet::new();
        for (number, cues) in
            self.view.scan(&keys::transcript(sequence), None, usize::MAX)?.iter().enumerate()
        {
            spoken.extend(cues.iter().flat_map(|cue| terms::of(&cue.1)));
            self.writes.insert(keys::transcript_record(sequence, number).0, None);
        }
        self.writes.extend(spoken.iter().map(|term| (keys::numbered(&keys::spoken(term), sequence).0, None)));
        Ok(())
    }

    pub(super) fn index_subtitles(&mut self, sequence: u64, subtitles: String, cues: &[Cue]) -> Result<()> {
        let document = self.get(&keys::numbered(&keys::documents(), sequence))?;
        if document.is_none_or(|it| it.subtitles != Some(subtitles))
            || self.remove(keys::numbered(&keys::unindexed(), sequence))?.is_none()
        {
            return Ok(());
        }
        let mut spoken = BTreeMap::<_, Vec<_>>::new();
        for (number, cue) in (0..).zip(cues) {
            terms::of(&cue.1).into_iter().for_each(|term| spoken.entry(term).or_default().push(number));
        }
        for (term, numbers) in spoken {
            self.put(keys::numbered(&keys::spoken(&term), sequence), &numbers);
        }
        for (number, cues) in cues.chunks(CUES_PER_RECORD).enumerate() {
            self.put(keys::transcript_record(sequence, number), &cues.to_vec());
        }
        Ok(())
    }

    pub(super) fn backfill(&mut self) -> Result<()> {
        let Some(after) = self.remove(keys::backfill())? else { return Ok(()) };
        let heads = self.view.scan(&records::heads(), after.map(records::head), BACKFILLED_MAX)?;
        heads.iter().try_for_each(|head| self.index_words(head.sequence, Some(head)))?;
        if let Some(last) = heads.get(BACKFILLED_MAX - 1) {
            self.put(keys::backfill(), &Some(last.id));
        }
        Ok(())
    }
}
