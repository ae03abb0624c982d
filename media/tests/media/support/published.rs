//! A presentation written to a folder, as a player would fetch it, and ffmpeg's verdict on it.

use std::fs;

use ropewalk_media::cmaf::{Name, Presentation};
use ropewalk_media::mp4::Selection;
use ropewalk_rope::{Medium, RopeTime};
use tempfile::TempDir;

use super::Stored;
use super::ffmpeg::{self, Frame};

pub struct Published {
    pub presentation: Presentation,
    pub folder: TempDir,
}

impl Published {
    pub fn new(stored: &Stored, selection: &Selection) -> Self {
        let presentation = Presentation::plan(&stored.timeline, &stored.strands, selection).unwrap();
        let folder = tempfile::tempdir().unwrap();
        for (name, bytes) in stored.files(&presentation, selection) {
            fs::write(folder.path().join(name.to_string()), bytes).unwrap();
        }
        Self { presentation, folder }
    }

    pub fn read(&self, name: Name) -> Vec<u8> {
        fs::read(self.folder.path().join(name.to_string())).unwrap()
    }

    pub fn text(&self, name: Name) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    /// The frames of one stream, such as `v:0`, at their times in the presentation.
    pub fn frames(&self, name: Name, stream: &str) -> Vec<Frame> {
        ffmpeg::frames(self.folder.path(), &name.to_string(), stream)
    }

    /// Asserts that the first video and audio track show, in HLS and in DASH, what those of `reference` do.
    #[track_caller]
    pub fn assert_plays_as(&self, reference: &[u8]) {
        let tracks = ffmpeg::decode(reference);
        let first = |kind: &str| tracks.iter().find(|track| track.facts["codec_type"] == kind);
        for name in [Name::Multivariant, Name::Manifest] {
            if let Some(video) = first("video") {
                assert_same_pictures(&self.frames(name, "v:0"), &video.frames);
            }
            if let Some(audio) = first("audio") {
                assert_same_sound(&self.frames(name, "a:0"), &audio.frames);
            }
        }
    }

    /// Asserts that each segment decodes with nothing before it, and that together they hold every picture.
    #[track_caller]
    pub fn assert_segments_decode_alone(&self) {
        for stream in self.presentation.streams() {
            let (track, mut hashes) = (stream.lane.track, Vec::new());
            for number in 0..stream.segment_count() {
                let file = [stream.init(), self.read(Name::Segment(track, number))].concat();
                fs::write(self.folder.path().join("alone.mp4"), file).unwrap();
                let frames = ffmpeg::frames(self.folder.path(), "alone.mp4", "0");
                assert!(!frames.is_empty());
                hashes.extend(frames.into_iter().map(|frame| frame.hash));
            }
            if stream.lane.medium() == Medium::Video {
                let all = self.frames(Name::Playlist(track), "0");
                assert!(hashes.iter().eq(all.iter().map(|frame| &frame.hash)));
            }
        }
    }

    /// The durations of the segments of stream `number`, in milliseconds.
    pub fn durations_ms(&self, number: usize) -> Vec<i64> {
        let stream = &self.presentation.streams()[number];
        let times = (0..stream.segment_count()).map(|number| stream.segment(number).unwrap().time);
        times.map(|time| (time.end - time.start).0 * 1000 / RopeTime::SECOND.0).collect()
    }
}

/// Frames that are only there to be decoded may come between, if they take no time.
#[track_caller]
pub fn assert_same_pictures(served: &[Frame], expected: &[Frame]) {
    const INSTANT_S: f64 = 0.002;
    let mut rest = expected.iter().peekable();
    for (number, frame) in served.iter().enumerate() {
        let matches =
            |next: &&Frame| next.hash == frame.hash && (next.time_s - frame.time_s).abs() < INSTANT_S;
        let is_fleeting = served.get(number + 1).is_none_or(|next| next.time_s - frame.time_s < INSTANT_S);
        assert!(rest.next_if(matches).is_some() || is_fleeting, "{frame:?} is not {:?}", rest.peek());
    }
    assert!(rest.peek().is_none(), "{:?} is missing", rest.peek());
}

/// A reference trims its first and last packets, which a stream plays whole.
#[track_caller]
pub fn assert_same_sound(served: &[Frame], expected: &[Frame]) {
    let packet_s = expected[2].time_s - expected[1].time_s;
    let mut rest = served.iter();
    for frame in &expected[1..expected.len() - 1] {
        let found = rest
            .any(|other| other.hash == frame.hash && (other.time_s - frame.time_s).abs() < packet_s * 0.55);
        assert!(found, "{frame:?} is missing from {:?}", &served[..3]);
    }
}
