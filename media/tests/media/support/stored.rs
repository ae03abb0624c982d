//! A file taken in as a node would, but in memory.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::demux::{self, Movie, SourceTrack};
use ropewalk_media::mp4::{Lane, Mp4, Selection, Slice};
use ropewalk_media::text::{self, Cues, StoredText, TextStrand, TextTrack};
use ropewalk_rope::strand::{Builder, Granularity, StrandIndex};
use ropewalk_rope::{Medium, Role, RopeTime, StrandId, Timeline, TrackId, UploadId};

#[derive(Clone)]
pub struct Stored {
    pub movie: Movie,
    pub timeline: Timeline,
    pub strands: Vec<Arc<StrandIndex>>,
    pub sample_tables: Vec<Vec<u8>>,
    pub blocks: Vec<Vec<u8>>,
}

impl Stored {
    pub fn new(file: &[u8]) -> Self {
        Self::of(demux::read(&mut &*file).unwrap(), Some(file))
    }

    /// With no `file`, every sample is zeros and only the header can be served.
    pub fn of(movie: Movie, file: Option<&[u8]>) -> Self {
        let mut this = Self {
            movie: movie.clone(),
            timeline: Timeline::default(),
            strands: Vec::new(),
            sample_tables: Vec::new(),
            blocks: Vec::new(),
        };
        movie.tracks.iter().for_each(|track| this.add_track(track, file, RopeTime::SECOND));
        movie.text.iter().for_each(|track| _ = this.add_text(track));
        this
    }

    /// Adds the first track of `file` as a rendition of `original`, in blocks of `block_duration`.
    pub fn add_rendition(&mut self, file: &[u8], original: u32, block_duration: RopeTime) {
        self.add_track(&demux::read(&mut &*file).unwrap().tracks[0], Some(file), block_duration);
        self.timeline.tracks.last_mut().unwrap().rendition_of = Some(TrackId(original));
    }

    pub fn add_text(&mut self, track: &TextTrack) -> TrackId {
        let (strand, id) = self.next_ids();
        let TextStrand { description, samples, bytes } = track.to_strand(strand, id).unwrap();
        self.add(Builder::new(description, &samples, text::GRANULARITY), Some(bytes));
        id
    }

    pub fn add_track(&mut self, track: &SourceTrack, file: Option<&[u8]>, duration: RopeTime) {
        let (strand, id) = self.next_ids();
        let granularity = Granularity { duration, size_bytes_max: 4 << 20 };
        let bytes = file.map(|file| {
            track
                .runs
                .iter()
                .map(|run| &file[run.start as usize..run.end as usize])
                .collect::<Vec<_>>()
                .concat()
        });
        self.add(Builder::new(track.description(strand, id), &track.samples, granularity), bytes);
    }

    pub fn next_ids(&self) -> (StrandId, TrackId) {
        (UploadId::from([7; 16]).strand(self.strands.len()), TrackId(self.strands.len() as u32 + 1))
    }

    pub fn add(&mut self, mut builder: Builder, mut bytes: Option<Vec<u8>>) {
        if let Some(bytes) = &mut bytes {
            *bytes = builder.stored(bytes).into_iter().flat_map(|range| &bytes[range]).copied().collect();
        } else {
            let (zeros, total) = (vec![0; 1 << 20], builder.sections().blocks_bytes as usize);
            (0..total)
                .step_by(zeros.len())
                .for_each(|at| builder.feed(&zeros[..zeros.len().min(total - at)]));
        }
        let sealed = builder.seal().expect("the runs add up to the samples");
        let tables = sealed.index.sections.sample_tables();
        self.sample_tables.push(sealed.head[tables.start as usize..tables.end as usize].to_vec());
        self.timeline.tracks.push(sealed.index.description.origin.clone());
        self.strands.push(Arc::new(sealed.index));
        self.blocks.push(bytes.unwrap_or_default());
    }

    /// Where a strand is in the lists.
    pub fn number(&self, strand: StrandId) -> usize {
        self.strands.iter().position(|index| index.description.id == strand).unwrap()
    }

    pub fn tables(&self, strand: StrandId, blocks: Range<usize>) -> &[u8] {
        let number = self.number(strand);
        &self.sample_tables[number][self.strands[number].blocks.sample_tables(blocks)]
    }

    pub fn bytes(&self, strand: StrandId, blocks: Range<usize>) -> &[u8] {
        let number = self.number(strand);
        let table = &self.strands[number].blocks;
        &self.blocks[number][table.offset_of(blocks.start) as usize..table.offset_of(blocks.end) as usize]
    }

    /// Appends what is sent for a block of a lane.
    fn send(&self, lane: &Lane, number: usize, out: &mut Vec<u8>) {
        let ((run, block), before) = (lane.locate(number), out.len());
        let strand = run.strand.description.id;
        let bytes = self.bytes(strand, block..block + 1);
        for slice in
            lane.render(number, self.tables(strand, lane.tables_for(number)), &|at| bytes[at]).unwrap()
        {
            match slice {
                Slice::Stored(range) => out.extend(&bytes[range]),
                Slice::Generated(bytes) => out.extend(bytes),
            }
        }
        assert_eq!((out.len() - before) as u64, lane.served_bytes(number));
    }

    pub fn cues(&self, track: TrackId, selection: &Selection) -> Cues {
        let stored = self.strands.iter().zip(&self.sample_tables).zip(&self.blocks);
        let stored: Vec<_> = stored
            .map(|((index, sample_tables), blocks)| StoredText { index, sample_tables, blocks })
            .collect();
        let track = self.timeline.tracks.iter().find(|other| other.id == track).unwrap();
        Cues::of_track(track, &stored, selection).unwrap()
    }

    /// Every file of a presentation, checking on the way that the plan agrees with itself.
    pub fn files(&self, presentation: &Presentation, selection: &Selection) -> Vec<(Name, Vec<u8>)> {
        let mut files = vec![
            (Name::Multivariant, presentation.multivariant_playlist(|_| true).unwrap().into()),
            (Name::Manifest, presentation.manifest(|_| true).unwrap().into()),
        ];
        for track in &self.timeline.tracks {
            let id = track.id;
            files.extend(presentation.media_playlist(id).map(|text| (Name::Playlist(id), text.into())));
            files.extend(
                presentation.keyframe_playlist(id).map(|text| (Name::KeyframePlaylist(id), text.into())),
            );
            if track.medium == Medium::Text {
                let cues = self.cues(id, selection);
                let names = [Name::Text(id), Name::HlsText(id), Name::DashTextInit(id), Name::DashText(id)];
                let count = if track.role == Role::Subtitles { names.len() } else { 1 };
                files.extend(
                    names[..count].iter().map(|&name| (name, presentation.text_file(name, &cues).unwrap())),
                );
            }
        }
        for stream in presentation.streams() {
            let (track, lane) = (stream.lane.track, &stream.lane);
            files.push((Name::Init(track), stream.init()));
            let (mut clock, mut next_block) = (stream.segment(0).unwrap().time.start, 0);
            for number in 0..stream.segment_count() {
                let (segment, needed) = (stream.segment(number).unwrap(), stream.tables_needed(number));
                assert_eq!(std::mem::replace(&mut next_block, segment.blocks.end), segment.blocks.start);
                assert_eq!(std::mem::replace(&mut clock, segment.time.end), segment.time.start);
                let tables = |strand, blocks: Range<usize>| {
                    assert!(
                        needed.iter().any(|(index, all)| index.description.id == strand && *all == blocks)
                    );
                    Some(self.tables(strand, blocks))
                };
                let mut bytes = stream.segment_head(number, &tables).unwrap();
                assert_eq!(bytes.len() as u64, segment.head_bytes);
                segment.blocks.for_each(|block| self.send(lane, block, &mut bytes));
                assert_eq!(bytes.len() as u64, segment.size_bytes);
                files.push((Name::Segment(track, number), bytes));
            }
            assert_eq!(next_block, lane.block_count());
            for number in 0..stream.keyframe_count() {
                let (run, block) = lane.locate(stream.keyframe_block(number).unwrap());
                let strand = run.strand.description.id;
                let key = stream.keyframe_head(number, self.tables(strand, block..block + 1)).unwrap();
                let frame = &self.bytes(strand, block..block + 1)[..key.frame_bytes as usize];
                files.push((Name::Keyframe(track, number), [&key.head, frame].concat()));
            }
        }
        files
    }

    pub fn plan(&self, selection: &Selection) -> Mp4 {
        Mp4::plan(&self.timeline, &self.strands, selection).unwrap()
    }

    pub fn header(&self, mp4: &Mp4) -> Vec<u8> {
        let header = mp4.header(&|strand, blocks| Some(self.tables(strand, blocks))).unwrap();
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

            self.send(lane, chunk.block, &mut file);
            if lane.served_bytes(chunk.block) > 0 {
                assert_eq!([mp4.chunk_at(chunk.offset), mp4.chunk_at(file.len() as u64 - 1)], [number; 2]);
            }
        }
        assert_eq!(file.len() as u64, mp4.size_bytes());
        file
    }
}
