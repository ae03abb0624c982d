//! What a node would make of a file with six seconds of picture and sound.

use ropewalk_api::internal::Ingested;
use ropewalk_rope::strand::{Sections, StrandInfo};
use ropewalk_rope::{
    Format, Interval, Medium, Piece, RateProfile, RopeTime, Ticks, Timeline, Timescale, Track, TrackId,
    UploadId,
};

pub fn ingested(upload: UploadId) -> Ingested {
    let timescale = Timescale::new(1000).unwrap();
    let parts =
        [(0, Medium::Video, "avc1.64001f"), (1, Medium::Audio, "mp4a.40.2")].map(|(n, medium, codec)| {
            let strand = StrandInfo {
                id: upload.strand(n),
                format: Format {
                    medium,
                    codec: codec.into(),
                    timescale,
                    picture: None,
                    sound: None,
                    packing: 0,
                },
                duration: Ticks(6000),
                sample_count: 150,
                block_count: 6,
                silence_saved_bytes: 0,
                is_gathered: false,
                sections: Sections { index_bytes: 500, sample_tables_bytes: 500, blocks_bytes: 6000 },
                rate: RateProfile::constant(1000, 6),
            };
            let duration = RopeTime::from_ticks(strand.duration, timescale);
            let pieces = vec![Piece::Interval(Interval { strand: strand.id, start: Ticks(0), duration })];
            let id = TrackId(n as u32 + 1);
            (
                Track {
                    id,
                    medium,
                    language: None,
                    default: true,
                    role: ropewalk_rope::Role::Main,
                    name: None,
                    rendition_of: None,
                    pieces,
                },
                strand,
            )
        });
    let (tracks, strands) = parts.into_iter().unzip();
    Ingested { timeline: Timeline { tracks }, strands, converted: Vec::new(), left_out: Vec::new() }
}
