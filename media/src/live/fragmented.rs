//! Fragmented MP4, a top-level box at a time.

use std::sync::Arc;

use ropewalk_rope::{Medium, RopeTime, Ticks};

use super::{Coding, Error, Event, Frame, Label, UNIT_BYTES_MAX};
use crate::boxes::{Kind, name};
use crate::demux::stream::{Index, Listed};
use crate::limits::HEAD_BYTES_MAX;

/// Boxes that say nothing that a recording needs.
const PASSED_OVER: [&Kind; 11] =
    [b"styp", b"sidx", b"ssix", b"prft", b"emsg", b"free", b"skip", b"wide", b"uuid", b"meta", b"mfra"];
/// A duration past this is how the writer expressed a jump of its clock.
const DURATION_MAX: RopeTime = RopeTime(10 * RopeTime::SECOND.0);

#[derive(Default)]
pub(super) struct Demuxer {
    /// From the start of a box.
    buffer: Vec<u8>,
    /// Where that box lies, counted from the last `ftyp`.
    position: u64,
    index: Option<Index>,
    tracks: Vec<Track>,
    /// The samples whose bytes the next `mdat` holds.
    listed: Vec<Listed>,
}

struct Track {
    /// One for each sample entry.
    codings: Vec<Arc<Coding>>,
    /// How much earlier frames are decoded than the stream says, so that none is shown before that.
    advance: i64,
}

impl Demuxer {
    pub fn push(&mut self, bytes: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        while let Some((kind, size_bytes)) = self.header(rest)? {
            let Some((whole, after)) = rest.split_at_checked(size_bytes) else { break };
            match &kind {
                b"ftyp" => self.position = 0,
                b"moov" => self.open(whole, events)?,
                b"moof" => {
                    let index = self.index.as_mut().ok_or_else(not_fragmented)?;
                    self.listed = index.read_fragment(whole, self.position)?;
                }
                b"mdat" => self.deal(whole, events)?,
                _ => {}
            }
            self.position += size_bytes as u64;
            rest = after;
        }
        let used_bytes = buffer.len() - rest.len();
        self.buffer = if used_bytes == 0 { buffer } else { rest.to_vec() };
        Ok(())
    }

    /// The type and size of the box that `bytes` start with. It is refused before any of it is awaited.
    fn header(&self, bytes: &[u8]) -> Result<Option<(Kind, usize)>, Error> {
        let Some((&[a, b, c, d, kind @ ..], rest)) = bytes.split_first_chunk::<8>() else { return Ok(None) };
        let size_bytes_max = match &kind {
            b"mdat" if self.index.is_none() => return Err(not_fragmented()),
            b"mdat" => UNIT_BYTES_MAX,
            known if matches!(known, b"ftyp" | b"moov" | b"moof") || PASSED_OVER.contains(&known) => {
                HEAD_BYTES_MAX
            }
            _ => return Err(Error::Garbage("what follows a box of MP4 is no box".into())),
        };
        let size_bytes = match (u32::from_be_bytes([a, b, c, d]), rest.first_chunk()) {
            (1, None) => return Ok(None),
            (1, Some(wide)) => u64::from_be_bytes(*wide),
            (size_bytes, _) => size_bytes.into(),
        };
        if size_bytes < 8 {
            return Err(Error::Garbage(format!("a `{}` box is smaller than its header", name(kind))));
        }
        if size_bytes > size_bytes_max as u64 {
            return Err(Error::Unsupported(format!(
                "a `{}` box has over {} MiB; give ffmpeg -frag_duration 1000000 for shorter fragments",
                name(kind),
                size_bytes_max >> 20
            )));
        }
        Ok(Some((kind, size_bytes as usize)))
    }

    fn open(&mut self, moov: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        let (index, listed) =
            Index::read(moov, self.position).map_err(unusable)?.ok_or_else(not_fragmented)?;
        let mut labels = Vec::new();
        self.tracks.clear();
        for track in &index.tracks {
            labels.push(Label { medium: track.format.medium, language: track.language.clone() });
            let coding =
                |entry: &Vec<u8>| Arc::new(Coding { format: track.format.clone(), entry: entry.clone() });
            self.tracks.push(Track { codings: track.entries.iter().map(coding).collect(), advance: 0 });
        }
        events.push(Event::Tracks(labels, index.left_out.clone()));
        (self.index, self.listed) = (Some(index), listed);
        Ok(())
    }

    /// Gives all the listed samples or none, since a fragment that is wrong anywhere is wrong to its end.
    fn deal(&mut self, mdat: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        let (mut frames, mut room_bytes) = (Vec::new(), mdat.len());
        let outside = || Error::Garbage("a fragment's samples lie outside its data".into());
        for (number, (track, listed)) in
            self.tracks.iter_mut().zip(std::mem::take(&mut self.listed)).enumerate()
        {
            let earliest =
                listed.samples.iter().map(|(sample, _)| i64::from(sample.composition_offset)).min();
            track.advance = track.advance.max(-earliest.unwrap_or(0));
            let (mut decode_time, usual_ticks) = (listed.decode_time, usual_duration(&listed));
            for (place, &(sample, offset)) in listed.samples.iter().enumerate() {
                let start = Ticks(decode_time);
                decode_time = decode_time.saturating_add(sample.duration.into());
                if sample.size_bytes == 0 {
                    continue;
                }
                let within = offset.checked_sub(self.position).and_then(|start| mdat.get(start as usize..));
                let bytes =
                    within.and_then(|rest| rest.get(..sample.size_bytes as usize)).ok_or_else(outside)?;
                room_bytes = room_bytes.checked_sub(bytes.len()).ok_or_else(outside)?;
                let coding = track.codings[usize::from(sample.entry)].clone();
                if is_made_of_units(&coding.format.codec)
                    && ![4, 2].iter().any(|&width| units_fill(bytes, width))
                {
                    return Err(Error::Garbage("a frame's parts don't add up to its size".into()));
                }
                let time = |ticks| RopeTime::from_ticks(ticks, coding.format.timescale);
                let is_audio = coding.format.medium == Medium::Audio;
                // A writer expresses a gap in the sound by stretching the packet before it, which players ignore.
                let is_stretched = is_audio && sample.duration / 3 >= usual_ticks.max(1);
                let duration = time(Ticks(if is_stretched { usual_ticks } else { sample.duration }.into()));
                frames.push(Event::Frame(Frame {
                    track: number,
                    decoded: time(start - Ticks(track.advance)),
                    shown: time(start + Ticks(sample.composition_offset.into())),
                    duration: (sample.duration > 0 && duration <= DURATION_MAX).then_some(duration),
                    keyframe: sample.keyframe || is_audio,
                    ends_group: place + 1 == listed.samples.len() && listed.samples[0].0.keyframe,
                    bytes: bytes.to_vec(),
                    coding,
                }));
            }
        }
        events.append(&mut frames);
        Ok(())
    }
}

/// The median.
fn usual_duration(listed: &Listed) -> u32 {
    let mut durations: Vec<_> = listed.samples.iter().map(|(sample, _)| sample.duration).collect();
    durations.sort_unstable();
    durations.get(durations.len() / 2).copied().unwrap_or(0)
}

fn is_made_of_units(codec: &str) -> bool {
    ["avc", "hvc", "hev"].iter().any(|family| codec.starts_with(family))
}

/// Whether `bytes` are NAL units, each after a length of `width` bytes.
fn units_fill(mut bytes: &[u8], width: usize) -> bool {
    while let Some((length, rest)) = bytes.split_at_checked(width) {
        let length = length.iter().fold(0, |value, &byte| value << 8 | usize::from(byte));
        let Some(after) = rest.get(length..) else { return false };
        bytes = after;
    }
    bytes.is_empty()
}

/// ffmpeg writes an incomplete header if it has not seen a frame of each track by then.
fn unusable(error: crate::Error) -> Error {
    match error.into() {
        Error::Garbage(cause) => Error::Unsupported(format!(
            "the stream's header is not usable: {cause}; add +delay_moov to ffmpeg's -movflags, or use -f mpegts"
        )),
        other => other,
    }
}

fn not_fragmented() -> Error {
    Error::Unsupported(
        "the stream is MP4 without fragments; give ffmpeg -movflags frag_keyframe+empty_moov, or upload the file"
            .into(),
    )
}
