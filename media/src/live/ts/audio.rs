//! AAC in ADTS (ISO/IEC 14496-3, 1.A.2) and MP3 (ISO/IEC 11172-3, 2.4.2.3), whose frames delimit themselves.

use std::sync::Arc;

use ropewalk_rope::{Medium, RopeTime, Ticks};

use super::{Times, coding};
use crate::boxes::Writer;
use crate::live::{Coding, Error, Event, Frame, unplayable};

const HEADER_BYTES: usize = 7;
/// AAC's sample rates, by their index.
pub(in crate::live) const RATES_HZ: [u32; 13] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000, 7350];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    Aac,
    Mpeg,
}

pub(super) struct Parser {
    family: Family,
    /// The start of a frame that the next PES packet completes.
    rest: Vec<u8>,
    /// When the next frame plays.
    time: Option<RopeTime>,
    current: Option<(Setup, Arc<Coding>)>,
}

/// What a frame's header says of the whole stream.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Setup {
    sample_rate_hz: u32,
    channels: u8,
    /// The AudioSpecificConfig of AAC.
    configuration: Option<u16>,
}

struct Header {
    setup: Setup,
    frame_bytes: usize,
    /// How much of the frame MP4 does without.
    skipped_bytes: usize,
    sample_count: i64,
}

impl Parser {
    pub fn new(family: Family) -> Self {
        Self { family, rest: Vec::new(), time: None, current: None }
    }

    pub fn note_loss(&mut self) {
        self.rest.clear();
        self.time = None;
    }

    /// Takes the payload of a PES packet, and says whether it made sense.
    pub fn take(
        &mut self,
        track: usize,
        mut times: Option<Times>,
        payload: &[u8],
        events: &mut Vec<Event>,
    ) -> Result<bool, Error> {
        let buffer = [&self.rest, payload].concat();
        let mut rest = &buffer[..];
        while let Some(opening) = rest.first_chunk() {
            let header = match self.family {
                Family::Aac => adts(opening)?,
                Family::Mpeg => mpeg(opening)?,
            };
            let Some(header) = header else { return Ok(false) };
            let Some((frame, after)) = rest.split_at_checked(header.frame_bytes) else { break };
            // The timestamp is that of the first frame to start in the packet.
            if rest.len() <= payload.len() {
                self.time = times.take().map(|times| times.shown).or(self.time);
            }
            rest = after;
            let coding = match self.current.take().filter(|(setup, _)| *setup == header.setup) {
                Some((_, coding)) => coding,
                None => {
                    let Setup { sample_rate_hz, channels, configuration } = header.setup;
                    let configuration = configuration.map(u16::to_be_bytes);
                    Arc::new(coding_of(sample_rate_hz, channels, configuration.as_ref().map(|it| &it[..]))?)
                }
            };
            self.current = Some((header.setup, coding.clone()));
            let Some(time) = self.time else { continue };
            let duration = RopeTime::from_ticks(Ticks(header.sample_count), coding.format.timescale);
            self.time = Some(time + duration);
            events.push(Event::Frame(Frame {
                track,
                coding,
                decoded: time,
                shown: time,
                duration: Some(duration),
                keyframe: true,
                ends_group: false,
                bytes: frame[header.skipped_bytes..].to_vec(),
            }));
        }
        self.rest = rest.to_vec();
        Ok(true)
    }
}

fn adts(bytes: &[u8; HEADER_BYTES]) -> Result<Option<Header>, Error> {
    let [a, b, c, d, e, f, g] = bytes.map(u16::from);
    let (object, rate_index, channels) = ((c >> 6) + 1, c >> 2 & 15, (c & 1) << 2 | d >> 6);
    let frame_bytes = usize::from((d & 3) << 11 | e << 3 | f >> 5);
    let skipped_bytes = if b & 1 == 1 { HEADER_BYTES } else { HEADER_BYTES + 2 };
    let rate = RATES_HZ.get(usize::from(rate_index));
    let Some(&sample_rate_hz) = rate.filter(|_| a == 0xff && b & 0xf6 == 0xf0 && frame_bytes > skipped_bytes)
    else {
        return Ok(None);
    };
    if channels == 0 || g & 3 != 0 {
        return Err(Error::Unsupported(
            "the stream's AAC has an unusual channel layout or framing; give ffmpeg -c:a aac -ac 2".into(),
        ));
    }
    let configuration = Some(object << 11 | rate_index << 7 | channels << 3);
    let setup = Setup { sample_rate_hz, channels: channels as u8, configuration };
    Ok(Some(Header { setup, frame_bytes, skipped_bytes, sample_count: 1024 }))
}

fn mpeg(&[a, b, c, d, ..]: &[u8; HEADER_BYTES]) -> Result<Option<Header>, Error> {
    const LAYER_3: u8 = 1;
    const FIRST_KBPS: [usize; 14] = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
    const LATER_KBPS: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
    let (rates_kbps, sample_count, halvings) = match b >> 3 & 3 {
        3 => (FIRST_KBPS, 1152, 0),
        2 => (LATER_KBPS, 576, 1),
        _ => (LATER_KBPS, 576, 2),
    };
    let rate_kbps = rates_kbps.get(usize::from(c >> 4).wrapping_sub(1));
    let base_hz = [44_100u32, 48_000, 32_000].get(usize::from(c >> 2 & 3));
    let Some((rate_kbps, base_hz)) = rate_kbps.zip(base_hz).filter(|_| a == 0xff && b >= 0xe0) else {
        return Ok(None);
    };
    if b >> 1 & 3 != LAYER_3 {
        return Err(unplayable(Medium::Audio, "MP2"));
    }
    let sample_rate_hz = base_hz >> halvings;
    Ok(Some(Header {
        setup: Setup { sample_rate_hz, channels: if d >> 6 == 3 { 1 } else { 2 }, configuration: None },
        frame_bytes: sample_count * rate_kbps * 125 / sample_rate_hz as usize + usize::from(c >> 1 & 1),
        skipped_bytes: 0,
        sample_count: sample_count as i64,
    }))
}

/// AAC has a `configuration`, of under 100 bytes. MP3 gets QuickTime's short form, which reading turns into the
/// usual one.
pub(in crate::live) fn coding_of(
    sample_rate_hz: u32,
    channels: u8,
    configuration: Option<&[u8]>,
) -> Result<Coding, Error> {
    let entry = |out: &mut Writer| {
        out.zeros(16);
        out.u16(channels.into());
        out.u16(16);
        out.zeros(4);
        // The entry's own field has 16 bits. The configuration has the last word.
        out.u32(u32::from(u16::try_from(sample_rate_hz).unwrap_or(0)) << 16);
        let Some(configuration) = configuration else { return };
        let length = configuration.len() as u8;
        // The descriptors of the stream, of its decoder, of that one's setup and of the sync layer.
        out.full(b"esds", 0, 0, |out| {
            out.put(&[3, 23 + length, 0, 0, 0]);
            out.put(&[4, 15 + length, 0x40, 0x15]);
            out.zeros(11);
            out.put(&[5, length]);
            out.put(configuration);
            out.put(&[6, 1, 2]);
        });
    };
    coding(Medium::Audio, [1, 1], |out| {
        out.boxed(if configuration.is_some() { b"mp4a" } else { b".mp3" }, entry)
    })
}
