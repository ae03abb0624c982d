//! Subtitles in a download, as the timed text that desktop players show (3GPP TS 26.245, 5).

use std::collections::BTreeSet;

use ropewalk_rope::language::{self, Characteristic};
use ropewalk_rope::{Format, RopeTime, Ticks, Track};

use super::moov::{self, Media};
use crate::Error;
use crate::boxes::Writer;
use crate::text::{self, Cue, Cues};

/// For all subtitles of one file, which stay in memory with its plan.
pub(super) const BYTES_MAX: usize = 8 << 20;
/// Picture and sound have the groups before it.
const ALTERNATE_GROUP: u16 = 3;

/// One track, whose samples are one chunk.
#[derive(Debug)]
pub(super) struct Subtitles {
    pub bytes: Vec<u8>,
    /// The duration and the size of each.
    samples: Vec<[u32; 2]>,
    language: Option<String>,
    name: Option<String>,
    default: bool,
}

impl Subtitles {
    /// A sample lasts until any cue starts or ends, and holds all that are shown meanwhile.
    pub fn new(track: &Track, cues: &Cues, duration: RopeTime, room_bytes: usize) -> Result<Self, Error> {
        let ticks =
            |time: RopeTime| time.clamp(RopeTime::ZERO, duration).to_ticks(text::format().timescale).0;
        let texts: Vec<_> = cues.cues.iter().map(Cue::plain_text).collect();
        let edges =
            cues.cues.iter().enumerate().filter(|(_, cue)| ticks(cue.time.start) < ticks(cue.time.end));
        let edges =
            edges.flat_map(|(number, cue)| [cue.time.start, cue.time.end].map(|time| (ticks(time), number)));
        let mut edges: Vec<_> = edges.chain([(ticks(duration).max(1), usize::MAX)]).collect();
        edges.sort_unstable();

        let language = language::with_characteristics(track.language.clone(), &Characteristic::of(track));
        let (name, default) = (track.name.clone(), track.default);
        let mut this = Self { bytes: Vec::new(), samples: Vec::new(), language, name, default };
        let (mut shown, mut clock) = (BTreeSet::<usize>::new(), 0);
        for (time, number) in edges {
            if time > clock {
                let text = Vec::from_iter(shown.iter().map(|&number| texts[number].as_str())).join("\n");
                let length = u16::try_from(text.len())
                    .ok()
                    .filter(|_| this.heap_bytes() + text.len() + 10 <= room_bytes);
                let too_much = || {
                    Error::TooLarge(
                        "its subtitles have too much text for an MP4; save them by themselves".into(),
                    )
                };
                this.bytes.extend(length.ok_or_else(too_much)?.to_be_bytes().into_iter().chain(text.bytes()));
                this.samples.push([(time - clock) as u32, text.len() as u32 + 2]);
                clock = time;
            }
            if !shown.insert(number) {
                shown.remove(&number);
            }
        }
        Ok(this)
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.samples[..])
    }

    /// The `trak` box of track `number`, whose bytes are at `offset`. `movie_ticks` gives a time on the movie's clock.
    pub fn write(&self, out: &mut Writer, number: usize, offset: u64, movie_ticks: &dyn Fn(RopeTime) -> u64) {
        let (format, entries) = (Format { codec: "tx3g".into(), ..text::format() }, [self.sample_entry()]);
        let media = Media { format: &format, entries: &entries, language: self.language.as_deref() };
        let (count, ticks) =
            (self.samples.len() as u32, self.samples.iter().map(|it| i64::from(it[0])).sum());
        let words = |out: &mut Writer, words: &[u32]| words.iter().for_each(|&word| out.u32(word));
        out.boxed(b"trak", |out| {
            let duration = movie_ticks(RopeTime::from_ticks(Ticks(ticks), format.timescale));
            moov::write_track_header(out, media, number, (self.default, ALTERNATE_GROUP), duration);
            moov::write_media(out, media, format.timescale, ticks as u64, |out| {
                out.full(b"stts", 0, 0, |out| {
                    out.u32(count);
                    self.samples.iter().for_each(|it| words(out, &[1, it[0]]));
                });
                out.full(b"stsc", 0, 0, |out| words(out, &[1, 1, count, 1]));
                out.full(b"stsz", 0, 0, |out| {
                    words(out, &[0, count]);
                    self.samples.iter().for_each(|it| out.u32(it[1]));
                });
                out.full(b"stco", 0, 0, |out| words(out, &[1, offset as u32]));
            });
            moov::write_user_data(out, media, self.name.as_deref());
        });
    }

    /// White text at the bottom, in the middle.
    fn sample_entry(&self) -> Vec<u8> {
        const ALL_FORCED: u32 = 0xc000_0000;
        const FONT: u16 = 1;
        let is_forced = Characteristic::in_tag(self.language.as_deref().unwrap_or_default())
            .contains(&Characteristic::Forced);
        let mut out = Writer::with_capacity(80);
        out.boxed(b"tx3g", |out| {
            out.zeros(6);
            out.u16(1);
            out.u32(if is_forced { ALL_FORCED } else { 0 });
            out.put(&[1, 0xff]);
            // The background, the text box, and the characters that the style covers.
            out.zeros(4 + 8 + 4);
            out.u16(FONT);
            out.put(&[0, 16, 0xff, 0xff, 0xff, 0xff]);
            out.boxed(b"ftab", |out| {
                out.u16(1);
                out.u16(FONT);
                out.put(b"\x0aSans-Serif");
            });
        });
        out.into_bytes()
    }
}
