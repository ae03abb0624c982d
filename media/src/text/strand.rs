//! Text tracks as strands, and back.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ropewalk_rope::strand::{Description, Granularity, Sample, StrandIndex};
use ropewalk_rope::{Format, Interval, Medium, Piece, RopeTime, StrandId, Ticks, Timescale, Track, TrackId};

use super::{Assembler, Cues, Error, TextTrack, from_milliseconds, samples};
use crate::boxes::{Writer, find};
use crate::limits::SMALL_BOX_BYTES_MAX;
use crate::mp4::Selection;
use crate::mp4::stbl::read_samples;

/// Blocks for text, which is read whole: few, so that the index stays small.
pub const GRANULARITY: Granularity =
    Granularity { duration: RopeTime(RopeTime::SECOND.0 * 600), size_bytes_max: 1 << 20 };

/// A box header, and the fields that open every sample entry.
const ENTRY_OPENING_BYTES: usize = 16;

/// What the strand builder needs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TextStrand {
    /// Its `origin` is the track for the rope, which lasts until the last cue ends.
    pub description: Description,
    /// At least one.
    pub samples: Vec<Sample>,
    /// The bytes of all samples.
    pub bytes: Vec<u8>,
}

/// A text strand that has been read whole.
#[derive(Debug, Clone, Copy)]
pub struct StoredText<'a> {
    /// Its index.
    pub index: &'a StrandIndex,
    /// All its sample tables.
    pub sample_tables: &'a [u8],
    /// All its blocks.
    pub blocks: &'a [u8],
}

/// The format of every text strand.
pub(crate) fn format() -> Format {
    let timescale = Timescale::new(1000).expect("it is not zero");
    Format { medium: Medium::Text, codec: "wvtt".into(), timescale, picture: None, sound: None, packing: 0 }
}

impl TextTrack {
    /// About how much memory [`Self::to_strand`] takes, or its refusal of too much text. It builds nothing.
    pub fn building_bytes(&self) -> Result<u64, Error> {
        /// A cue makes up to two samples, and two entries in the list from which they are made.
        const CUE_BYTES: usize = 96;
        Ok((samples::size_bytes(&self.cues.cues)? + CUE_BYTES * self.cues.cues.len()) as u64)
    }

    /// The track as a strand, of which an interval can start or end at any millisecond.
    pub fn to_strand(&self, strand: StrandId, track: TrackId) -> Result<TextStrand, Error> {
        let (samples, bytes) = samples::encode(&self.cues.cues, 0)?;
        if samples.is_empty() {
            return Err(Error::NoCues("none lasts a millisecond"));
        }
        if self.cues.header.len() as u64 > SMALL_BOX_BYTES_MAX {
            return Err(Error::TooLarge(format!("their styles have over {SMALL_BOX_BYTES_MAX} bytes")));
        }
        let duration = from_milliseconds(samples.iter().map(|sample| i64::from(sample.duration)).sum());
        let description = Description {
            id: strand,
            format: format(),
            sample_entries: vec![self.cues.sample_entry()],
            origin: Track {
                id: track,
                medium: Medium::Text,
                role: self.role,
                name: self.name.clone(),
                language: self.language.clone(),
                default: self.default,
                rendition_of: None,
                pieces: vec![Piece::Interval(Interval { strand, start: Ticks(0), duration })],
            },
        };
        Ok(TextStrand { description, samples, bytes })
    }
}

impl Cues {
    /// What a text track shows between the start and the end of `selection`, timed from that start.
    /// A cue that a cut falls in is shortened.
    pub fn of_track(
        track: &Track,
        strands: &[StoredText],
        selection: &Selection,
    ) -> Result<Self, crate::Error> {
        let (window, mut clock) = (selection.window(), RopeTime::ZERO);
        let (mut header, mut assembler, mut opened) = (String::new(), Assembler::default(), BTreeMap::new());
        for piece in &track.pieces {
            let piece_start = clock;
            clock = clock + piece.duration().max(RopeTime::ZERO);
            let (from, to) = (piece_start.max(window.start), clock.min(window.end));
            let (Piece::Interval(interval), true) = (piece, from < to) else { continue };
            let id = interval.strand;
            let stored = strands.iter().find(|stored| stored.index.description.id == id);
            let stored = stored.ok_or_else(|| crate::Error::BadStrand(format!("strand {id} is missing")))?;
            let samples = match opened.entry(id) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let entries = &stored.index.description.sample_entries;
                    header.extend(entries.first().map(|entry| Self::header_of(entry)));
                    new.insert(stored.samples()?)
                }
            };
            let timescale = stored.index.description.format.timescale;
            let to_rope = piece_start - RopeTime::from_ticks(interval.start, timescale);
            let first = samples.partition_point(|sample| sample.end + to_rope <= from);
            for sample in samples[first..].iter().take_while(|sample| sample.start + to_rope < to) {
                let (start, end) = ((sample.start + to_rope).max(from), (sample.end + to_rope).min(to));
                assembler
                    .add_sample(
                        start - window.start..end - window.start,
                        to_rope - window.start,
                        sample.bytes,
                    )
                    .map_err(|_| crate::Error::TooLarge(format!("track {} has too much text", track.id.0)))?;
            }
        }
        Ok(Self { header, cues: assembler.finish() })
    }

    /// A whole `wvtt` sample entry, which holds the header.
    pub(crate) fn sample_entry(&self) -> Vec<u8> {
        let mut entry = Writer::with_capacity(0);
        entry.boxed(b"wvtt", |out| {
            out.zeros(6);
            out.u16(1);
            out.boxed(b"vttC", |out| out.put(format!("WEBVTT\n\n{}", self.header).trim_end().as_bytes()));
        });
        entry.into_bytes()
    }

    /// The header in a whole `wvtt` sample entry.
    pub(crate) fn header_of(entry: &[u8]) -> String {
        let configuration = entry.get(ENTRY_OPENING_BYTES..).and_then(|boxes| find(boxes, b"vttC"));
        let text = String::from_utf8_lossy(configuration.map_or(&[], |fields| fields.rest()));
        text.split_once("\n\n").map(|(_, blocks)| format!("{}\n\n", blocks.trim_end())).unwrap_or_default()
    }
}

struct Timed<'a> {
    start: RopeTime,
    end: RopeTime,
    bytes: &'a [u8],
}

impl<'a> StoredText<'a> {
    fn samples(&self) -> Result<Vec<Timed<'a>>, crate::Error> {
        let (Description { id, format, .. }, all) = (&self.index.description, 0..self.index.blocks.len());
        let bad = |what| crate::Error::BadStrand(format!("strand {id} {what}"));
        if format.codec != "wvtt" {
            return Err(bad("holds no text"));
        }
        let (mut timed, mut rest, mut clock) = (Vec::new(), self.blocks, Ticks(0));
        for block in all.clone() {
            for sample in read_samples(self.index, &all, block, self.sample_tables)? {
                let bytes =
                    rest.split_off(..sample.size_bytes as usize).ok_or_else(|| bad("is cut short"))?;
                let start = RopeTime::from_ticks(clock, format.timescale);
                clock = clock + Ticks(sample.duration.into());
                timed.push(Timed { start, end: RopeTime::from_ticks(clock, format.timescale), bytes });
            }
        }
        Ok(timed)
    }
}
