//! Writes strand files. Every call here blocks on the disk's scheduler.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_rope::strand::{Builder, StrandIndex};
use tokio::runtime::Handle;

use super::Disk;
use super::writer::{Draft, Writer};

const BUFFER_BYTES: usize = 1 << 20;
/// Strands up to this size together are copied to aligned memory whole, which saves operations.
const COPIED_BYTES_MAX: usize = 4 << 20;

/// A strand's builder, and the bytes of all its samples.
pub(crate) type WholeStrand = (Builder, Vec<u8>);

/// Fills a draft of the size that its builder planned: the blocks first, then the index in front of them.
pub(crate) struct StrandWriter<'a> {
    builder: Builder,
    draft: &'a Draft,
    blocks: Writer<'a>,
}

impl<'a> StrandWriter<'a> {
    pub fn new(builder: Builder, draft: &'a Draft) -> Self {
        Self { blocks: Writer::new(draft, builder.sections().blocks_start()), builder, draft }
    }

    /// Takes the next bytes of the samples, and writes whenever about `buffer_bytes` have gathered.
    pub fn write(&mut self, bytes: &[u8], buffer_bytes: usize) -> io::Result<()> {
        self.builder
            .stored(bytes)
            .into_iter()
            .try_for_each(|kept| self.blocks.write(&bytes[kept], buffer_bytes))
    }

    /// The draft is then ready to be published.
    pub fn finish(self) -> io::Result<StrandIndex> {
        self.blocks.finish()?;
        let sealed = self.builder.seal().ok_or_else(misfit)?;
        let mut head = Writer::new(self.draft, 0);
        head.write(&sealed.head, BUFFER_BYTES)?;
        head.finish()?;
        Ok(sealed.index)
    }
}

/// Makes durable strands of samples that are in memory.
pub(crate) fn store_whole(disk: &Arc<Disk>, strands: Vec<WholeStrand>) -> io::Result<Vec<StrandIndex>> {
    if strands.is_empty() {
        return Ok(Vec::new());
    }
    if strands.iter().map(|strand| strand.1.len()).sum::<usize>() > COPIED_BYTES_MAX {
        return store_in_steps(disk, strands);
    }
    let (mut indexes, mut files) = (Vec::new(), Vec::new());
    for (builder, bytes) in strands {
        let (index, pieces) = whole_file(builder, bytes.into()).ok_or_else(misfit)?;
        files.push((index.description.id, pieces));
        indexes.push(index);
    }
    Handle::current().block_on(disk.store_whole(files, |_, _| false))?;
    Ok(indexes)
}

fn store_in_steps(disk: &Arc<Disk>, strands: Vec<WholeStrand>) -> io::Result<Vec<StrandIndex>> {
    let sizes = strands.iter().map(|(builder, _)| (builder.id(), builder.sections().file_bytes()));
    let (drafts, mut indexes) = (disk.draft_strands(sizes.collect())?, Vec::new());
    for ((builder, bytes), draft) in strands.into_iter().zip(&drafts) {
        let mut writer = StrandWriter::new(builder, draft);
        writer.write(&bytes, COPIED_BYTES_MAX / 2)?;
        indexes.push(writer.finish()?);
    }
    disk.publish(&Vec::from_iter(indexes.iter().map(|index| index.description.id).zip(&drafts)))?;
    Ok(indexes)
}

/// The strand of these samples, and its file in pieces. `None` unless they are what `builder` planned for.
pub(crate) fn whole_file(mut builder: Builder, samples: Bytes) -> Option<(StrandIndex, Vec<Bytes>)> {
    let kept = builder.stored(&samples).into_iter().map(|range| samples.slice(range));
    let sealed = builder.seal()?;
    Some((sealed.index, std::iter::once(sealed.head.into()).chain(kept).collect()))
}

fn misfit() -> io::Error {
    io::Error::other("a track's sizes don't add up")
}
