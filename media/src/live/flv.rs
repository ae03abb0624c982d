//! FLV with H.264 and AAC (Adobe 2010, annex E), which is also what RTMP carries.

use std::sync::Arc;

use ropewalk_rope::{Medium, RopeTime};

use super::ts::{Times, audio, video};
use super::{Coding, Error, Event, Frame, Label};

pub(super) const AUDIO: u8 = 8;
pub(super) const VIDEO: u8 = 9;
/// Of a stream that does not say which tracks it has.
pub(super) const HEADER: &[u8] = b"FLV\x01\0\0\0\0\x09\0\0\0\0";
const TAG_HEADER_BYTES: usize = 11;
/// How far into one track the other is waited for. The header's word on them is often wrong.
const WAIT_MAX: RopeTime = RopeTime(3 * RopeTime::SECOND.0);
const HELD_BYTES_MAX: usize = 4 << 20;
const CONFIGURATION_BYTES_MAX: usize = 64;
/// How many tags may be unreadable in a row.
const FAULTS_MAX: u32 = 25;
/// How much may come without a frame.
const BARREN_BYTES_MAX: usize = 64 << 20;

/// Here the picture is track 0 and the sound is track 1, whether or not there are both.
pub(super) struct Demuxer {
    /// From the start of the header or of a tag.
    buffer: Vec<u8>,
    has_header: bool,
    picture: video::Parser,
    /// The size of the length before each NAL unit.
    length_bytes: Option<usize>,
    /// With the duration of a packet.
    sound: Option<(Arc<Coding>, RopeTime)>,
    /// Which tracks there are, once that is settled.
    tracks: Option<[bool; 2]>,
    held: Vec<Frame>,
    held_bytes: usize,
    has_left_out: bool,
    faults: u32,
    barren_bytes: usize,
}

/// `data` is under 16 MiB.
pub(super) fn tag(kind: u8, time_ms: u32, data: &[u8]) -> Vec<u8> {
    let ([_, a, b, c], [high, d, e, f]) = ((data.len() as u32).to_be_bytes(), time_ms.to_be_bytes());
    let size_bytes = (TAG_HEADER_BYTES + data.len()) as u32;
    [&[kind, a, b, c, d, e, f, high, 0, 0, 0], data, &size_bytes.to_be_bytes()].concat()
}

fn time(milliseconds: i64) -> RopeTime {
    RopeTime(milliseconds * (RopeTime::SECOND.0 / 1000))
}

fn other_codec(medium: Medium, codec: &str) -> Error {
    Error::Unsupported(format!(
        "the stream's {medium} is {codec}, and RTMP and FLV are recorded only with H.264 and AAC; choose those in \
         the encoder, or give ffmpeg -c:v libx264 -pix_fmt yuv420p -c:a aac"
    ))
}

impl Demuxer {
    pub fn new() -> Self {
        let picture = video::Parser::new(video::Family::Avc);
        let (buffer, has_header, length_bytes, sound, tracks, held, held_bytes) = Default::default();
        let (has_left_out, faults, barren_bytes) = Default::default();
        Self {
            buffer,
            has_header,
            picture,
            length_bytes,
            sound,
            tracks,
            held,
            held_bytes,
            has_left_out,
            faults,
            barren_bytes,
        }
    }

    pub fn push(&mut self, bytes: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        if !self.has_header && rest.len() >= HEADER.len() {
            (self.has_header, rest) = (true, &rest[HEADER.len()..]);
        }
        while let Some((&[kind, a, b, c, d, e, f, high, ref stream @ ..], after)) =
            rest.split_first_chunk::<TAG_HEADER_BYTES>().filter(|_| self.has_header)
        {
            if *stream != [0; 3] || !matches!(kind, AUDIO | VIDEO | 15 | 18) {
                return Err(Error::Garbage("what follows a tag of FLV is no tag".into()));
            }
            let size_bytes = u32::from_be_bytes([0, a, b, c]) as usize;
            let Some((data, after)) = after.split_at_checked(size_bytes + 4) else { break };
            rest = after;
            self.take_tag(kind, u32::from_be_bytes([high, d, e, f]).into(), &data[..size_bytes], events)?;
        }
        let used_bytes = buffer.len() - rest.len();
        buffer.drain(..used_bytes);
        self.buffer = buffer;
        Ok(())
    }

    pub fn finish(mut self, events: &mut Vec<Event>) {
        if !self.held.is_empty() {
            self.announce(events);
        }
    }

    fn take_tag(
        &mut self,
        kind: u8,
        time_ms: i64,
        data: &[u8],
        events: &mut Vec<Event>,
    ) -> Result<(), Error> {
        let mut found = Vec::new();
        let understood = match kind {
            VIDEO if !data.is_empty() => self.take_picture(time_ms, data, &mut found)?,
            AUDIO if !data.is_empty() => self.take_sound(time_ms, data, &mut found)?,
            _ => true,
        };
        self.faults = if understood { 0 } else { self.faults + 1 };
        self.barren_bytes =
            if found.is_empty() { self.barren_bytes + TAG_HEADER_BYTES + data.len() } else { 0 };
        if self.faults > FAULTS_MAX || self.barren_bytes > BARREN_BYTES_MAX {
            return Err(Error::Garbage("its tags hold no frame that can be read".into()));
        }
        if !understood {
            if kind == VIDEO {
                self.picture.note_loss();
            }
            events.push(Event::Loss);
        }
        for event in found {
            if let Event::Frame(frame) = event {
                self.pass_on(frame, events);
            }
        }
        Ok(())
    }

    /// Says whether it made sense.
    fn take_picture(&mut self, time_ms: i64, data: &[u8], found: &mut Vec<Event>) -> Result<bool, Error> {
        const COMMAND_FRAME: u8 = 5;
        match *data {
            // Enhanced RTMP names its codec with four letters.
            [0x80..=0xff, ref rest @ ..] => Err(other_codec(
                Medium::Video,
                match rest.get(..4) {
                    Some(b"hvc1") => "HEVC",
                    Some(b"av01") => "AV1",
                    Some(b"vp09") => "VP9",
                    _ => "in a form of Enhanced RTMP",
                },
            )),
            [first, ..] if first >> 4 == COMMAND_FRAME => Ok(true),
            [first, ..] if first & 0xf != 7 => {
                let codec = match first & 0xf {
                    2 => "Sorenson H.263",
                    4 | 5 => "VP6",
                    12 => "HEVC",
                    _ => "another codec",
                };
                Err(other_codec(Medium::Video, codec))
            }
            [_, 0, _, _, _, _, _, _, _, lengths, ref lists @ ..] => {
                let Some(sets) = parameter_sets(lists) else { return Ok(false) };
                self.length_bytes = Some(usize::from(lengths & 3) + 1);
                self.picture.take_units(0, None, sets.into_iter(), found)
            }
            [_, 1, a, b, c, ref frame @ ..] => {
                let Some(units) = units(frame, self.length_bytes.unwrap_or(4)) else { return Ok(false) };
                let delay_ms = i64::from(i32::from_be_bytes([a, b, c, 0]) >> 8);
                let times = Times { decoded: time(time_ms), shown: time(time_ms + delay_ms) };
                Ok(units.is_empty() || self.picture.take_units(0, Some(times), units.into_iter(), found)?)
            }
            // The end of the sequence, or an empty header from an encoder that has none yet.
            [_, 0 | 2, ..] => Ok(true),
            _ => Ok(false),
        }
    }

    fn take_sound(&mut self, time_ms: i64, data: &[u8], found: &mut Vec<Event>) -> Result<bool, Error> {
        match *data {
            [first, ..] if first >> 4 != 10 => {
                let codec = match first >> 4 {
                    0 | 3 => "PCM",
                    2 | 14 => "MP3",
                    7 | 8 => "G.711",
                    11 => "Speex",
                    _ => "another codec",
                };
                Err(other_codec(Medium::Audio, codec))
            }
            [_, 0 | 1] => Ok(true),
            [_, 0, ref configuration @ ..] => {
                self.sound = Some(aac(configuration)?);
                Ok(true)
            }
            [_, 1, ref packet @ ..] => {
                let Some((coding, duration)) = self.sound.clone() else { return Ok(false) };
                found.push(Event::Frame(Frame {
                    track: 1,
                    coding,
                    decoded: time(time_ms),
                    shown: time(time_ms),
                    duration: Some(duration),
                    keyframe: true,
                    ends_group: false,
                    bytes: packet.to_vec(),
                }));
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    fn pass_on(&mut self, frame: Frame, events: &mut Vec<Event>) {
        match self.tracks {
            Some(tracks) if tracks[frame.track] => {
                events.push(Event::Frame(Frame { track: frame.track & usize::from(tracks[0]), ..frame }));
            }
            Some(_) if std::mem::replace(&mut self.has_left_out, true) => {}
            Some(_) => {
                let medium = frame.coding.format.medium;
                events.push(Event::LeftOut(format!("Left out the {medium}: it began long after the rest.")));
            }
            None => {
                self.held_bytes += frame.bytes.len() + size_of::<Frame>();
                let is_late = self.held.first().is_some_and(|first| frame.decoded - first.decoded > WAIT_MAX);
                self.held.push(frame);
                if self.known_tracks() == [true; 2] || is_late || self.held_bytes > HELD_BYTES_MAX {
                    self.announce(events);
                }
            }
        }
    }

    fn known_tracks(&self) -> [bool; 2] {
        [self.picture.has_coding(), self.sound.is_some()]
    }

    fn announce(&mut self, events: &mut Vec<Event>) {
        let tracks = *self.tracks.insert(self.known_tracks());
        let media = [Medium::Video, Medium::Audio].into_iter().zip(tracks).filter(|it| it.1);
        events.push(Event::Tracks(
            media.map(|(medium, _)| Label { medium, language: None }).collect(),
            Vec::new(),
        ));
        std::mem::take(&mut self.held).into_iter().for_each(|frame| self.pass_on(frame, events));
    }
}

/// A NAL unit after its length, and what follows it.
fn unit(bytes: &[u8], length_bytes: usize) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_at_checked(length_bytes)?;
    rest.split_at_checked(length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}

fn units(mut frame: &[u8], length_bytes: usize) -> Option<Vec<&[u8]>> {
    /// So that the list takes no more memory than the frame.
    const UNITS_MAX: usize = 10_000;
    let mut units = Vec::new();
    while !frame.is_empty() && units.len() < UNITS_MAX {
        let next;
        (next, frame) = unit(frame, length_bytes)?;
        units.extend((!next.is_empty()).then_some(next));
    }
    frame.is_empty().then_some(units)
}

/// From the two lists that end a decoder configuration record (ISO/IEC 14496-15, 5.3.3.1).
fn parameter_sets(mut lists: &[u8]) -> Option<Vec<&[u8]>> {
    let mut sets = Vec::new();
    for count_mask in [0x1f, 0xff] {
        let count;
        (count, lists) = lists.split_first()?;
        for _ in 0..count & count_mask {
            let set;
            (set, lists) = unit(lists, 2)?;
            sets.extend((!set.is_empty()).then_some(set));
        }
    }
    Some(sets)
}

/// From an AudioSpecificConfig (ISO/IEC 14496-3, 1.6.2.1). Its first rate is that of 1,024 samples, also in HE-AAC.
fn aac(configuration: &[u8]) -> Result<(Arc<Coding>, RopeTime), Error> {
    let unusual =
        || Error::Unsupported("the stream's AAC is of an unusual kind; choose AAC-LC at 48 kHz".into());
    let opening = configuration.first_chunk().filter(|_| configuration.len() <= CONFIGURATION_BYTES_MAX);
    let bits = u16::from_be_bytes(*opening.ok_or_else(unusual)?);
    let rate_hz =
        audio::RATES_HZ.get(usize::from(bits >> 7 & 15)).filter(|_| matches!(bits >> 11, 1 | 2 | 5 | 29));
    let rate_hz = *rate_hz.ok_or_else(unusual)?;
    let coding = audio::coding_of(rate_hz, (bits >> 3 & 15) as u8, Some(configuration))?;
    Ok((coding.into(), RopeTime(RopeTime::SECOND.0 * 1024 / i64::from(rate_hz))))
}
