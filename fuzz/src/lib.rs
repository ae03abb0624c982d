//! What the fuzz targets share: strands in memory, and every way of serving them.

use std::sync::Arc;

use ropewalk_media::Error;
use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::mp4::{Lane, Mp4, Selection, Slice};
use ropewalk_media::text::{self, Cues, StoredText, TextTrack};
use ropewalk_rope::strand::{Builder, Description, Granularity, Sample, StrandIndex};
use ropewalk_rope::{RopeTime, StrandId, Timeline, TrackId, UploadId};

/// A strand file with no blocks.
pub struct Strand {
    /// Its index.
    pub index: Arc<StrandIndex>,
    /// Its header, block table and sample tables.
    pub head: Vec<u8>,
}

impl Strand {
    /// `bytes` are those of all `samples`.
    pub fn build(description: Description, samples: &[Sample], bytes: &[u8]) -> Self {
        let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: 4 << 20 };
        let mut builder = Builder::new(description, samples, granularity);
        builder.feed(bytes);
        let sealed = builder.seal().expect("the bytes add up to the samples");
        Self { index: Arc::new(sealed.index), head: sealed.head }
    }

    fn tables(&self, blocks: std::ops::Range<usize>) -> &[u8] {
        let all = self.head.get(self.index.sections.index_bytes as usize..).unwrap_or_default();
        all.get(self.index.blocks.sample_tables(blocks)).unwrap_or_default()
    }
}

/// The ids of strand `number` and of its track.
pub fn ids(number: usize) -> (StrandId, TrackId) {
    (UploadId::from([7; 16]).strand(number), TrackId(number as u32 + 1))
}

/// Serves all of the rope and its middle third, and checks every size that was promised.
pub fn serve(strands: &[Strand]) -> Result<(), Error> {
    let timeline =
        Timeline { tracks: strands.iter().map(|strand| strand.index.description.origin.clone()).collect() };
    let indexes: Vec<_> = strands.iter().map(|strand| strand.index.clone()).collect();
    let strand_of = |id| strands.iter().find(|strand| strand.index.description.id == id).unwrap();
    let tables = |id, blocks| Some(strand_of(id).tables(blocks));
    let render = |lane: &Lane, number| {
        let tables = strand_of(lane.locate(number).0.strand.description.id).tables(lane.tables_for(number));
        let size = |slice: &Slice| match slice {
            Slice::Stored(range) => range.len(),
            Slice::Generated(bytes) => bytes.len(),
        };
        let slices = lane.render(number, tables, &|at| at as u8 / 64)?;
        assert_eq!(slices.iter().map(size).sum::<usize>() as u64, lane.served_bytes(number));
        Ok::<_, Error>(())
    };
    let third = RopeTime(timeline.duration().0 / 3);
    let middle = Selection { start: Some(third), end: Some(third + third), ..Selection::default() };
    for selection in [Selection::default(), middle] {
        let mp4 = match Mp4::plan(&timeline, &indexes, &selection) {
            Err(Error::NothingSelected(_)) => continue,
            other => other?,
        };
        match mp4.header(&tables) {
            Err(Error::Unsupported(_)) => {}
            header => assert_eq!(header?.len() as u64, mp4.header_bytes()),
        }
        for lane in mp4.lanes() {
            (0..lane.block_count()).try_for_each(|number| render(lane, number))?;
        }
        assert!(mp4.chunk_to_start_at(third) < mp4.chunk_count());

        let presentation = Presentation::plan(&timeline, &indexes, &selection)?;
        presentation.multivariant_playlist(|_| true)?;
        presentation.manifest(|_| true)?;
        for stream in presentation.streams() {
            let track = stream.lane.track;
            // Hours of silence are valid, and slow to write.
            const SEGMENTS_MAX: usize = 50;
            if stream.segment_count() <= SEGMENTS_MAX {
                presentation.media_playlist(track).unwrap();
            }
            presentation.keyframe_playlist(track);
            stream.init();
            for number in 0..stream.segment_count().min(SEGMENTS_MAX) {
                let segment = stream.segment(number).unwrap();
                assert!(segment.time.start <= segment.time.end);
                let head = stream.segment_head(number, &tables)?;
                assert_eq!(head.len() as u64, segment.head_bytes);
            }
            for number in 0..stream.keyframe_count() {
                let (run, block) = stream.lane.locate(stream.keyframe_block(number).unwrap());
                let strand = strand_of(run.strand.description.id);
                let frame_bytes = stream.keyframe_head(number, strand.tables(block..block + 1))?.frame_bytes;
                assert!(frame_bytes <= strand.index.blocks[block].size_bytes);
            }
            assert_eq!(Name::parse(&Name::Init(track).to_string()), Some(Name::Init(track)));
        }
    }
    Ok(())
}

/// The cues of `track` after a trip through a strand, or `None` if it is too large for one.
pub fn store_text(track: &TextTrack) -> Option<Cues> {
    let (strand, id) = ids(0);
    let text::TextStrand { description, samples, bytes } = match track.to_strand(strand, id) {
        Err(text::Error::TooLarge(_)) => return None,
        other => other.unwrap(),
    };
    let strand = Strand::build(description, &samples, &bytes);
    let index = &*strand.index;
    let stored = StoredText { index, sample_tables: strand.tables(0..index.blocks.len()), blocks: &bytes };
    Some(Cues::of_track(&index.description.origin, &[stored], &Selection::default()).unwrap())
}
