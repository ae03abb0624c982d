//! MPEG transport streams (ISO/IEC 13818-1): packets, and the PES packets that they add up to.

pub(super) mod audio;
mod continuity;
mod parameters;
mod program;
pub(super) mod video;

use ropewalk_rope::{Format, Medium, Picture, RopeTime, Timescale};

use self::continuity::{Continuity, Sequence};
use self::program::{Codec, Member, Tables};
use super::{Coding, Error, Event, Label, UNIT_BYTES_MAX, not_a_stream};
use crate::boxes::Writer;
use crate::codec::{self, Shape};

const PACKET_BYTES: usize = 188;
const SYNC: u8 = 0x47;
const PADDING_PID: u16 = 0x1fff;
/// How many packets in a row show that their boundaries have been found.
const PACKETS_TO_SYNC: usize = 4;
/// How much that is no packet may come in a row.
const LOST_BYTES_MAX: usize = 64 << 10;
/// How much may come without a frame, padding aside.
const BARREN_BYTES_MAX: usize = UNIT_BYTES_MAX;
/// The same before the program is known. Its tables come ten times a second.
const UNANNOUNCED_BYTES_MAX: usize = 16 << 20;
/// How many PES packets of one track may be unreadable in a row.
const FAULTS_MAX: u32 = 25;
const TICKS_PER_S: u32 = 90_000;
/// Timestamps have 33 bits, and so wrap around every 26.5 hours.
const WRAP: i64 = 1 << 33;

#[derive(Default)]
pub(super) struct Demuxer {
    /// Less than it takes to find a packet.
    rest: Vec<u8>,
    synced: bool,
    lost_bytes: usize,
    barren_bytes: usize,
    tables: Tables,
    tracks: Vec<Track>,
    /// The last timestamp of any track, without wrapping.
    clock: Option<i64>,
}

struct Track {
    member: Member,
    parser: Parser,
    /// The PES packet that is arriving; empty if its start was missed.
    packet: Vec<u8>,
    /// Whether its last part was filled up with stuffing, as only the very last is.
    padded: bool,
    faults: u32,
    continuity: Continuity,
}

enum Parser {
    Video(video::Parser),
    Audio(audio::Parser),
}

/// The timestamps of a frame.
#[derive(Clone, Copy)]
pub(super) struct Times {
    pub decoded: RopeTime,
    pub shown: RopeTime,
}

impl Demuxer {
    pub fn push(&mut self, bytes: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        let mut buffer = std::mem::take(&mut self.rest);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        while let Some((packet, after)) = rest.split_first_chunk::<PACKET_BYTES>() {
            if !self.synced && after.len() < (PACKETS_TO_SYNC - 1) * PACKET_BYTES {
                break;
            }
            // A packet that no other follows may have been cut short, and filled with what came next.
            let count = if self.synced { 2 } else { PACKETS_TO_SYNC };
            if rest.iter().step_by(PACKET_BYTES).take(count).all(|&byte| byte == SYNC) {
                (self.synced, self.lost_bytes, rest) = (true, 0, after);
                self.take_packet(packet, events)?;
                continue;
            }
            if std::mem::take(&mut self.synced) {
                self.break_off(events)?;
                events.push(Event::Loss);
            }
            (self.lost_bytes, rest) = (self.lost_bytes + 1, &rest[1..]);
            if self.lost_bytes > LOST_BYTES_MAX {
                return Err(self.garbage());
            }
        }
        self.rest = rest.to_vec();
        Ok(())
    }

    pub fn finish(mut self, whole: bool, events: &mut Vec<Event>) -> Result<(), Error> {
        if !whole {
            return self.break_off(events);
        }
        if !self.synced || self.tracks.is_empty() {
            return Err(self.garbage());
        }
        if self.rest.is_empty() { self.flush(|_| true, events) } else { self.break_off(events) }
    }

    fn garbage(&self) -> Error {
        match self.tracks.is_empty() {
            true => not_a_stream(),
            false => Error::Garbage("what arrives is no longer packets of MPEG-TS".into()),
        }
    }

    /// Keeps the PES packets that show themselves complete, and drops the others.
    fn break_off(&mut self, events: &mut Vec<Event>) -> Result<(), Error> {
        self.flush(|track| track.padded, events)?;
        self.tracks.iter_mut().for_each(Track::note_loss);
        Ok(())
    }

    fn flush(&mut self, is_complete: fn(&Track) -> bool, events: &mut Vec<Event>) -> Result<(), Error> {
        let complete = self.tracks.iter_mut().enumerate().filter(|(_, track)| is_complete(track));
        complete.into_iter().try_for_each(|(number, track)| track.end_packet(number, &mut self.clock, events))
    }

    fn take_packet(&mut self, packet: &[u8; PACKET_BYTES], events: &mut Vec<Event>) -> Result<(), Error> {
        let pid = u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
        let (is_corrupt, starts) = (packet[1] & 0x80 != 0, packet[1] & 0x40 != 0);
        let (is_scrambled, has_field, has_payload) =
            (packet[3] & 0xc0 != 0, packet[3] & 0x20 != 0, packet[3] & 0x10 != 0);
        if pid == PADDING_PID {
            return Ok(());
        }
        self.barren_bytes += PACKET_BYTES;
        if self.barren_bytes > if self.tracks.is_empty() { UNANNOUNCED_BYTES_MAX } else { BARREN_BYTES_MAX } {
            return Err(Error::Garbage(format!("{} MiB of it hold no frame", self.barren_bytes >> 20)));
        }
        let field_bytes = if has_field { 1 + usize::from(packet[4]) } else { 0 };
        let number = self.tracks.iter().position(|track| track.member.pid == pid);
        let Some((field, payload)) = packet[4..].split_at_checked(field_bytes).filter(|_| !is_corrupt) else {
            return number.map_or(Ok(()), |it| self.tracks[it].lose(it, &mut self.clock, events));
        };
        if let (Some(number), [_, 0x80..=0xff, ..]) = (number, field) {
            // The sender says that its counter may jump here.
            self.tracks[number].continuity.restart();
        }
        if !has_payload {
            return Ok(());
        }
        let Some(number) = number else {
            return match self.tables.take(pid, starts, payload)? {
                Some((members, left_out)) => self.announce(members, left_out, events),
                None => Ok(()),
            };
        };
        if is_scrambled {
            return Err(Error::Unsupported("the stream is scrambled; send it in the clear".into()));
        }
        let (track, count) = (&mut self.tracks[number], events.len());
        match track.continuity.take(packet[3] & 0xf, payload) {
            Sequence::Next => {}
            Sequence::Repeat => return Ok(()),
            Sequence::Gap => track.lose(number, &mut self.clock, events)?,
        }
        if starts {
            track.end_packet(number, &mut self.clock, events)?;
        }
        if starts || !track.packet.is_empty() {
            track.packet.extend_from_slice(payload);
            track.padded = matches!(field, [0] | [_, 0, ..] | [.., 0xff, 0xff]);
        }
        if track.packet.len() > UNIT_BYTES_MAX {
            return Err(Error::Garbage(format!("a frame has over {} MiB", UNIT_BYTES_MAX >> 20)));
        }
        if stated_bytes(&track.packet).is_some_and(|size_bytes| track.packet.len() >= size_bytes) {
            track.end_packet(number, &mut self.clock, events)?;
        }
        if events[count..].iter().any(|event| matches!(event, Event::Frame(_))) {
            self.barren_bytes = 0;
        }
        Ok(())
    }

    fn announce(
        &mut self,
        members: Vec<Member>,
        left_out: Vec<String>,
        events: &mut Vec<Event>,
    ) -> Result<(), Error> {
        if !self.tracks.is_empty() && members.iter().eq(self.tracks.iter().map(|track| &track.member)) {
            return Ok(());
        }
        self.flush(|_| true, events)?;
        let label =
            |member: &Member| Label { medium: member.codec.medium(), language: member.language.clone() };
        events.push(Event::Tracks(members.iter().map(label).collect(), left_out));
        self.tracks = members.into_iter().map(Track::new).collect();
        Ok(())
    }
}

impl Track {
    fn new(member: Member) -> Self {
        let parser = match member.codec {
            Codec::Video(family) => Parser::Video(video::Parser::new(family)),
            Codec::Audio(family) => Parser::Audio(audio::Parser::new(family)),
        };
        Self {
            member,
            parser,
            packet: Vec::new(),
            padded: false,
            faults: 0,
            continuity: Continuity::default(),
        }
    }

    /// Packets are missing here. The PES packet that is arriving is kept only if it had shown its end.
    fn lose(&mut self, number: usize, clock: &mut Option<i64>, events: &mut Vec<Event>) -> Result<(), Error> {
        if self.padded {
            self.end_packet(number, clock, events)?;
        }
        self.note_loss();
        events.push(Event::Loss);
        Ok(())
    }

    fn note_loss(&mut self) {
        self.packet.clear();
        match &mut self.parser {
            Parser::Video(parser) => parser.note_loss(),
            Parser::Audio(parser) => parser.note_loss(),
        }
    }

    fn end_packet(
        &mut self,
        number: usize,
        clock: &mut Option<i64>,
        events: &mut Vec<Event>,
    ) -> Result<(), Error> {
        let packet = std::mem::take(&mut self.packet);
        if packet.is_empty() {
            return Ok(());
        }
        let understood = match (open_packet(&packet, clock), &mut self.parser) {
            (None, _) => false,
            (Some((times, payload)), Parser::Video(parser)) => parser.take(number, times, payload, events)?,
            (Some((times, payload)), Parser::Audio(parser)) => parser.take(number, times, payload, events)?,
        };
        self.faults = if understood { 0 } else { self.faults + 1 };
        if self.faults > FAULTS_MAX {
            return Err(Error::Garbage(format!("its {} can't be read", self.member.codec.medium())));
        }
        if !understood {
            self.note_loss();
            events.push(Event::Loss);
        }
        Ok(())
    }
}

/// The size of a PES packet, if it gives one. That of video need not.
fn stated_bytes(packet: &[u8]) -> Option<usize> {
    let length = u16::from_be_bytes(*packet.get(4..)?.first_chunk()?);
    (length > 0).then_some(6 + usize::from(length))
}

/// The timestamps and the payload of a whole PES packet (2.4.3.6).
fn open_packet<'a>(packet: &'a [u8], clock: &mut Option<i64>) -> Option<(Option<Times>, &'a [u8])> {
    let packet = packet.get(..stated_bytes(packet).unwrap_or(packet.len()))?;
    let [0, 0, 1, _, _, _, _, flags, header_bytes, ref rest @ ..] = *packet else { return None };
    let (header, payload) = rest.split_at_checked(header_bytes.into())?;
    if flags & 0x80 == 0 {
        return Some((None, payload));
    }
    let shown = timestamp(header.first_chunk()?);
    let decoded = if flags & 0x40 == 0 { shown } else { timestamp(header.get(5..)?.first_chunk()?) };
    let decoded = nearest(decoded, clock.unwrap_or(decoded));
    *clock = Some(decoded);
    let time = |ticks: i64| RopeTime(ticks.saturating_mul(RopeTime::SECOND.0 / i64::from(TICKS_PER_S)));
    Some((Some(Times { decoded: time(decoded), shown: time(nearest(shown, decoded)) }), payload))
}

fn timestamp(bytes: &[u8; 5]) -> i64 {
    let [a, b, c, d, e] = bytes.map(i64::from);
    (a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1
}

/// Of the times that `stamp` may stand for, the one nearest to `time`.
fn nearest(stamp: i64, time: i64) -> i64 {
    time + (stamp - time + WRAP / 2).rem_euclid(WRAP) - WRAP / 2
}

/// The coding whose sample entry `write` makes, read back as that of any upload is.
pub(super) fn coding(
    medium: Medium,
    pixel_aspect: [u32; 2],
    write: impl FnOnce(&mut Writer),
) -> Result<Coding, Error> {
    let mut stsd = Writer::with_capacity(256);
    stsd.u32(0);
    stsd.u32(1);
    write(&mut stsd);
    let entry = codec::read_entries(&stsd.into_bytes(), medium, &format!("the stream's {medium}"))?.remove(0);
    let (picture, sound) = match entry.shape {
        Shape::Picture { width, height } => {
            let (width, height) = (u32::from(width), u32::from(height));
            let shown_width =
                u64::from(width << 16) * u64::from(pixel_aspect[0]) / u64::from(pixel_aspect[1]);
            let display_size = [shown_width.try_into().unwrap_or(width << 16), height << 16];
            (Some(Picture { width, height, display_size, matrix: Picture::UPRIGHT }), None)
        }
        Shape::Sound(sound) => (None, Some(sound)),
        Shape::Text => (None, None),
    };
    let timescale = Timescale::new(sound.map_or(TICKS_PER_S, |sound| sound.sample_rate_hz));
    let timescale = timescale.ok_or_else(|| Error::Garbage("its sound has no sample rate".into()))?;
    let format = Format { medium, packing: entry.packing(), codec: entry.codec, timescale, picture, sound };
    Ok(Coding { format, entry: entry.bytes })
}
