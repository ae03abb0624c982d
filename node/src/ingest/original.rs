//! Hashes an uploaded file, and stores the bytes of it that its strands lack.

use std::ops::Range;

use bytes::Bytes;
use ropewalk_api::ProblemKind;
use ropewalk_api::internal::original::{FileDigest, IngestedFile, Keep, Original};
use ropewalk_api::internal::{Conversion, Ingested};
use ropewalk_media::ReadAt;
use ropewalk_media::convert::SNIFF_BYTES;
use ropewalk_media::demux::{self, SourceTrack};
use ropewalk_media::original;
use ropewalk_rope::TRACKS_MAX;
use ropewalk_rope::strand::Block;
use sha2::{Digest, Sha256};
use tokio::runtime::Handle;

use super::file::is_mp4;
use super::source::{Lent, Source};
use super::{Failure, Job};
use crate::replica::part;
use crate::store::strand_writer::StrandWriter;

/// Tells whether a track's bytes are those of one of the upload's strands, by the checksums of its blocks.
struct Comparison {
    /// The strand's number in the upload.
    number: usize,
    /// The size and checksum of each block that is still to come, the last first.
    blocks: Vec<(u32, u32)>,
    checksum: u32,
    differs: bool,
}

impl Comparison {
    fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let Some((lacking_bytes, wanted)) = self.blocks.last_mut() else { return self.differs = true };
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(*lacking_bytes as usize));
            self.checksum = crc32c::crc32c_append(self.checksum, piece);
            *lacking_bytes -= piece.len() as u32;
            if *lacking_bytes == 0 {
                self.differs |= std::mem::take(&mut self.checksum) != *wanted;
                self.blocks.pop();
            }
        }
    }
}

impl Job {
    pub(super) fn take_and_keep(
        &self,
        mut file: impl Source + ReadAt,
        wanted: &Conversion,
    ) -> Result<IngestedFile, Failure> {
        if self.keep == Keep::Nothing {
            return self.take_whole(file, wanted).map(Into::into);
        }
        let (media, size_bytes) = (self.take_whole(Lent(&mut file), wanted)?, file.size_bytes());
        let mut head = vec![0; size_bytes.min(SNIFF_BYTES as u64) as usize];
        file.read_exact_at(&mut head, 0)?;
        let is_mapped = self.keep == Keep::Original && is_mp4(&head)?;
        let movie = if is_mapped { self.read_movie(&mut file)?.ok() } else { None };
        let tracks = movie.as_ref().map(|(movie, _claim)| &movie.tracks[..]).filter(|it| are_apart(it));
        self.keep_file(&mut file, size_bytes, tracks.unwrap_or_default(), media)
    }

    pub(super) fn keep_small(&self, file: Vec<u8>, media: Ingested) -> Result<IngestedFile, Failure> {
        let size_bytes = file.len() as u64;
        match self.keep {
            Keep::Nothing => Ok(media.into()),
            _ => self.keep_file(&mut Bytes::from(file), size_bytes, &[], media),
        }
    }

    /// One pass finds the SHA-256, and which of `tracks` are stored as they came. Another stores the rest.
    fn keep_file(
        &self,
        file: &mut impl Source,
        size_bytes: u64,
        tracks: &[SourceTrack],
        media: Ingested,
    ) -> Result<IngestedFile, Failure> {
        let (mut comparisons, mut hasher) = (self.comparisons(tracks, &media)?, Sha256::new());
        let all_runs = demux::runs_in_file_order(tracks).map(|(track, run)| (track as u8 + 1, run));
        for step in original::steps(size_bytes, all_runs) {
            let mut comparison =
                usize::from(step.source).checked_sub(1).and_then(|it| comparisons[it].as_mut());
            self.read(file, step.range, |bytes| {
                hasher.update(bytes);
                comparison.iter_mut().for_each(|it| it.feed(bytes));
                Ok(())
            })?;
        }
        let sha256: [u8; 32] = hasher.finalize().into();
        let digest = Some(FileDigest { size_bytes, sha256: data_encoding::HEXLOWER.encode(&sha256) });
        let mut made = IngestedFile { digest, ..media.into() };
        if self.keep < Keep::Original {
            return Ok(made);
        }

        let own = made.media.strands.len();
        if own >= TRACKS_MAX {
            let detail =
                format!("a file with {TRACKS_MAX} tracks cannot be kept; upload it without keep_original");
            return Err(ProblemKind::TooLarge.because(detail).into());
        }
        let is_same = |it: &Comparison| !it.differs && it.blocks.is_empty();
        let numbers: Vec<_> = comparisons.into_iter().map(|it| Some(it.filter(is_same)?.number)).collect();
        let steps = || {
            let runs = demux::runs_in_file_order(tracks);
            original::steps(
                size_bytes,
                runs.filter_map(|(track, run)| Some(((own - numbers[track]?) as u8, run))),
            )
        };
        let remainder = self.ids(own).0;
        let builder = original::builder(remainder, steps());
        let drafts = self.disk.draft_strands(vec![(remainder, builder.sections().file_bytes())])?;
        let (mut writer, buffer_bytes) = (StrandWriter::new(builder, &drafts[0]), self.buffer_bytes());
        writer.write(&original::header(size_bytes, &sha256), buffer_bytes)?;
        for step in steps() {
            writer.write(&step.head(), buffer_bytes)?;
            if step.source == 0 {
                self.read(file, step.range, |bytes| Ok(writer.write(bytes, buffer_bytes)?))?;
            }
        }
        made.media.strands.push(writer.finish()?.info());
        self.disk.publish(&[(remainder, &drafts[0])])?;
        let tracks = numbers.into_iter().flatten().map(|number| self.ids(number).0).collect();
        Ok(IngestedFile { original: Some(Original { remainder, tracks }), ..made })
    }

    /// For each track, a strand of its size that no earlier track has taken.
    fn comparisons(
        &self,
        tracks: &[SourceTrack],
        media: &Ingested,
    ) -> Result<Vec<Option<Comparison>>, Failure> {
        let mut free: Vec<_> =
            media.strands.iter().enumerate().filter(|it| it.1.id == self.ids(it.0).0).collect();
        let compare = |track: &SourceTrack| {
            let bytes: u64 = track.runs.iter().map(|run| run.end - run.start).sum();
            let Some(place) = free.iter().position(|it| it.1.sections.blocks_bytes == bytes) else {
                return Ok(None);
            };
            let (number, strand) = free.remove(place);
            let files =
                Handle::current().block_on(part::open(&self.disk, std::slice::from_ref(strand), &[]))?;
            let blocks = files.iter().flat_map(|file| file.index.blocks.iter().rev());
            let blocks = blocks.filter(|it| it.size_bytes > 0).map(|it: &Block| (it.size_bytes, it.checksum));
            Ok(Some(Comparison { number, blocks: blocks.collect(), checksum: 0, differs: false }))
        };
        tracks.iter().map(compare).collect()
    }

    fn read(
        &self,
        file: &mut impl Source,
        mut range: Range<u64>,
        mut take: impl FnMut(&[u8]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        while !range.is_empty() {
            self.check_cancelled()?;
            let bytes = file.some_of(range.clone())?;
            range.start += bytes.len() as u64;
            take(&bytes)?;
        }
        Ok(())
    }
}

/// Whether one pass over the file meets each run once, in its track's order.
fn are_apart(tracks: &[SourceTrack]) -> bool {
    let mut end = 0;
    demux::runs_in_file_order(tracks).all(|(_, run)| run.start >= std::mem::replace(&mut end, run.end))
}
