//! A file taken in as a node would, but in memory.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::demux::{self, Movie, SourceTrack};
use ropewalk_media::mp4::{Mp4, Selection};
use ropewalk_media::text::{self, Cues, StoredText, TextStrand, TextTrack};
use ropewalk_rope::strand::{Builder, Granularity, StrandIndex};
use ropewalk_rope::{Medium, Role, RopeTime, StrandId, Timeline, TrackId, UploadId};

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

    fn add_track(&mut self, track: &SourceTrack, file: Option<&[u8]>, duration: RopeTime) {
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

    fn next_ids(&self) -> (StrandId, TrackId) {
        (UploadId::from([7; 16]).strand(self.strands.len()), TrackId(self.strands.len() as u32 + 1))
    }

    fn add(&mut self, mut builder: Builder, bytes: Option<Vec<u8>>) {
        if let Some(bytes) = &bytes {
            builder.feed(bytes);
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

    pub fn cues(&self, track: TrackId, selection: &Selection) -> Cues {
        let number = track.0 as usize - 1;
        let stored = StoredText {
            index: &self.strands[number],
            sample_tables: &self.sample_tables[number],
            blocks: &self.blocks[number],
        };
        Cues::of_track(&self.timeline.tracks[number], &[stored], selection).unwrap()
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
            let (track, table) = (stream.lane.track, &stream.lane.strand.blocks);
            let (tables, blocks) =
                (&self.sample_tables[track.0 as usize - 1], &self.blocks[track.0 as usize - 1]);
            let from = |block| &blocks[table.offset_of(block) as usize..];
            files.push((Name::Init(track), stream.init()));
            let mut clock = stream.segment(0).unwrap().time.start;
            for number in 0..stream.segment_count() {
                let segment = stream.segment(number).unwrap();
                let Range { start, end } = segment.blocks;
                assert!(start == end || (stream.lane.blocks.start <= start && end <= stream.lane.blocks.end));
                assert_eq!(std::mem::replace(&mut clock, segment.time.end), segment.time.start);
                let mut bytes =
                    stream.segment_head(number, &tables[table.sample_tables(start..end)]).unwrap();
                assert_eq!(bytes.len() as u64, segment.head_bytes);
                bytes.extend(&from(start)[..from(start).len() - from(end).len()]);
                assert_eq!(bytes.len() as u64, segment.size_bytes);
                files.push((Name::Segment(track, number), bytes));
            }
            for number in 0..stream.keyframe_count() {
                let block = stream.keyframe_block(number).unwrap();
                let key =
                    stream.keyframe_head(number, &tables[table.sample_tables(block..block + 1)]).unwrap();
                files.push((
                    Name::Keyframe(track, number),
                    [&key.head, &from(block)[..key.frame_bytes as usize]].concat(),
                ));
            }
        }
        files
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
