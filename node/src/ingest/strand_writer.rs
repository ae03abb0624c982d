//! Writes strand files. Every call here blocks on the disk's scheduler.

use std::io;
use std::sync::Arc;

use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{Builder, StrandIndex};

use crate::disk::{Disk, Draft, Writer};

const BUFFER_BYTES: usize = 1 << 20;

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
        let sealed = self.builder.seal().ok_or_else(|| io::Error::other("a track's sizes don't add up"))?;
        let mut head = Writer::new(self.draft, 0);
        head.write(&sealed.head, BUFFER_BYTES)?;
        head.finish()?;
        Ok(sealed.index)
    }
}

/// Makes durable strands of samples that are in memory.
pub(crate) fn store_whole(
    disk: &Arc<Disk>,
    strands: Vec<(Builder, Vec<u8>)>,
) -> io::Result<Vec<StrandIndex>> {
    if strands.is_empty() {
        return Ok(Vec::new());
    }
    let sizes = strands.iter().map(|(builder, _)| (builder.id(), builder.sections().file_bytes()));
    let drafts = disk.draft_strands(sizes.collect())?;
    let write = |((builder, bytes), draft): ((Builder, Vec<u8>), _)| {
        let mut writer = StrandWriter::new(builder, draft);
        writer.write(&bytes, BUFFER_BYTES)?;
        writer.finish()
    };
    let indexes = strands.into_iter().zip(&drafts).map(write).collect::<io::Result<Vec<_>>>()?;
    let ids = indexes.iter().map(|index| index.description.id);
    disk.publish(&ids.zip(&drafts).collect::<Vec<(StrandId, _)>>())?;
    Ok(indexes)
}
