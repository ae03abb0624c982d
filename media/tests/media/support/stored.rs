//! A file taken in as a node would, but in memory.

use std::sync::Arc;

use ropewalk_media::demux::{self, Movie};
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_rope::strand::{Builder, Granularity, StrandIndex};
use ropewalk_rope::{RopeTime, Timeline, TrackId, UploadId};

pub struct Stored {
    pub movie: Movie,
    pub timeline: Timeline,
    pub strands: Vec<Arc<StrandIndex>>,
    pub sample_tables: Vec<Vec<u8>>,
    blocks: Vec<Vec<u8>>,
}

impl Stored {
    pub fn new(file: &[u8]) -> Self {
        Self::of(demux::read(&mut &*file).unwrap(), Some(file))
    }

    /// With no `file`, every sample is zeros and only the header can be served.
    pub fn of(movie: Movie, file: Option<&[u8]>) -> Self {
        let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: 4 << 20 };
        let (mut timeline, mut strands) = (Timeline::default(), Vec::new());
        let (mut sample_tables, mut blocks) = (Vec::new(), Vec::new());
        for (number, track) in movie.tracks.iter().enumerate() {
            let id = UploadId::from([7; 16]).strand(number);
            let description = track.description(id, TrackId(number as u32 + 1));
            timeline.tracks.push(description.origin.clone());
            let mut builder = Builder::new(description, &track.samples, granularity);
            let mut bytes = Vec::new();
            if let Some(file) = file {
                track.runs.iter().for_each(|run| bytes.extend(&file[run.start as usize..run.end as usize]));
                builder.feed(&bytes);
            } else {
                let (zeros, total) = (vec![0; 1 << 20], builder.sections().blocks_bytes as usize);
                (0..total)
                    .step_by(zeros.len())
                    .for_each(|at| builder.feed(&zeros[..zeros.len().min(total - at)]));
            }
            let sealed = builder.seal().expect("the runs add up to the samples");
            let tables = sealed.index.sections.sample_tables();
            sample_tables.push(sealed.head[tables.start as usize..tables.end as usize].to_vec());
            strands.push(Arc::new(sealed.index));
            blocks.push(bytes);
        }
        Self { movie, timeline, strands, sample_tables, blocks }
    }

    pub fn plan(&self, selection: &Selection) -> Mp4 {
        Mp4::plan(&self.timeline, &self.strands, selection).unwrap()
    }

    pub fn header(&self, mp4: &Mp4) -> Vec<u8> {
        let tables = mp4.lanes().iter().map(|lane| {
            &self.sample_tables[lane.track.0 as usize - 1]
                [lane.strand.blocks.sample_tables(lane.blocks.clone())]
        });
        let header = mp4.header(&tables.collect::<Vec<_>>()).unwrap();
        assert_eq!(header.len() as u64, mp4.header_bytes());
        assert!(header.starts_with(mp4.opening()));
        header
    }

    /// The whole virtual file, checking on the way that the plan agrees with itself.
    pub fn serve(&self, selection: &Selection) -> Vec<u8> {
        let mp4 = self.plan(selection);
        let mut file = self.header(&mp4);
        let (mut before, mut time) = (vec![0; mp4.lanes().len()], RopeTime::ZERO);
        for number in 0..mp4.chunk_count() {
            let chunk = mp4.chunk(number);
            let lane = &mp4.lanes()[chunk.lane];
            assert_eq!((chunk.offset, chunk.block), (file.len() as u64, before[chunk.lane]));
            assert_eq!(mp4.blocks_before(number), before);
            assert!(
                time <= lane.time_of(chunk.block)
                    && lane.time_of(chunk.block) <= lane.time_of(chunk.block + 1)
            );
            time = lane.time_of(chunk.block);
            before[chunk.lane] += 1;

            let block = lane.strand.blocks[lane.blocks.start + chunk.block];
            let blocks = &self.blocks[lane.track.0 as usize - 1];
            file.extend(&blocks[block.offset_bytes as usize..][..block.size_bytes as usize]);
            if block.size_bytes > 0 {
                assert_eq!([mp4.chunk_at(chunk.offset), mp4.chunk_at(file.len() as u64 - 1)], [number; 2]);
            }
        }
        assert_eq!(file.len() as u64, mp4.size_bytes());
        file
    }
}
