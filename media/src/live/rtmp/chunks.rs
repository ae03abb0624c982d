//! Puts messages together from the chunks of several chunk streams, which may be interleaved.

use std::collections::HashMap;

use super::Error;
use crate::live::flv::{AUDIO, VIDEO};

const STREAMS_MAX: usize = 32;
const FRAME_BYTES_MAX: usize = 8 << 20;
/// For anything else, and for all that comes before the key.
const MESSAGE_BYTES_MAX: usize = 64 << 10;
/// For the unfinished messages together.
const UNFINISHED_BYTES_MAX: usize = 12 << 20;
/// In place of a time that needs 32 bits, which then follows the header.
const EXTENDED: u32 = 0xff_ffff;

pub(super) struct Message {
    pub kind: u8,
    pub time_ms: u32,
    pub data: Vec<u8>,
}

pub(super) struct Chunks {
    size_bytes: usize,
    streams: HashMap<u32, Stream>,
    /// The chunk that is arriving: its stream, and how much of it is still to come.
    current: Option<(u32, usize)>,
}

#[derive(Default)]
struct Stream {
    header: Header,
    data: Vec<u8>,
}

/// What a chunk leaves out is as it was in the last one of its stream.
#[derive(Clone, Copy, Default)]
struct Header {
    kind: u8,
    length: usize,
    time_ms: u32,
    /// The last time or step that was stated.
    stated_ms: u32,
    is_extended: bool,
}

impl Default for Chunks {
    fn default() -> Self {
        Self { size_bytes: 128, streams: HashMap::new(), current: None }
    }
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

impl Chunks {
    pub fn set_size(&mut self, size_bytes: u32) -> Result<(), Error> {
        self.size_bytes = size_bytes as usize;
        (1..1 << 31).contains(&size_bytes).then_some(()).ok_or("the chunk size is not valid".into())
    }

    pub fn abort(&mut self, id: u32) {
        self.streams.entry(id).and_modify(|stream| stream.data = Vec::new());
    }

    /// Reads on until a message is whole. It leaves at most the start of a header in `bytes` otherwise.
    pub fn next(&mut self, bytes: &mut &[u8], takes_frames: bool) -> Result<Option<Message>, Error> {
        loop {
            let (id, missing_bytes) = match self.current.take() {
                Some(current) => current,
                None => {
                    let mut rest = *bytes;
                    let Some((id, header, goes_on)) = self.header(&mut rest) else { return Ok(None) };
                    *bytes = rest;
                    (id, self.begin(id, header, goes_on, takes_frames)?)
                }
            };
            let part;
            (part, *bytes) = bytes.split_at(missing_bytes.min(bytes.len()));
            let Stream { header, data } = self.streams.entry(id).or_default();
            data.extend_from_slice(part);
            if part.len() < missing_bytes {
                self.current = Some((id, missing_bytes - part.len()));
                return Ok(None);
            }
            if data.len() == header.length {
                return Ok(Some(Message {
                    kind: header.kind,
                    time_ms: header.time_ms,
                    data: std::mem::take(data),
                }));
            }
        }
    }

    /// A chunk's stream, its message's header, and whether that is all taken from the last chunk.
    fn header(&self, bytes: &mut &[u8]) -> Option<(u32, Header, bool)> {
        let first = *bytes.split_off_first()?;
        let (form, id) = match (first >> 6, first & 0x3f) {
            (form, 0) => (form, 64 + number(bytes.split_off(..1)?)),
            (form, 1) => (form, 64 + u32::from((number(bytes.split_off(..2)?) as u16).swap_bytes())),
            (form, id) => (form, id.into()),
        };
        let known = self.streams.get(&id);
        let (mut header, fields) = (known.map(|it| it.header).unwrap_or_default(), [11, 7, 3, 0]);
        let fields = bytes.split_off(..fields[usize::from(form)])?;
        if let Some(time) = fields.get(..3) {
            (header.stated_ms, header.is_extended) = (number(time), number(time) == EXTENDED);
        }
        if let [_, _, _, a, b, c, kind, ..] = *fields {
            (header.length, header.kind) = (number(&[a, b, c]) as usize, kind);
        }
        let is_within = form == 3 && known.is_some_and(|it| !it.data.is_empty());
        // Within a message, some encoders repeat the long time and some don't.
        if header.is_extended && (!is_within || number(bytes.get(..4)?) == header.stated_ms) {
            header.stated_ms = number(bytes.split_off(..4)?);
        }
        if !is_within {
            header.time_ms = header.stated_ms.wrapping_add(if form == 0 { 0 } else { header.time_ms });
        }
        Some((id, header, form == 3))
    }

    /// Gives the size of the chunk. A message is refused by its header, before any of it is kept.
    fn begin(&mut self, id: u32, header: Header, goes_on: bool, takes_frames: bool) -> Result<usize, Error> {
        let is_frame = takes_frames && matches!(header.kind, AUDIO | VIDEO);
        let bytes_max = if is_frame { FRAME_BYTES_MAX } else { MESSAGE_BYTES_MAX };
        if header.length > bytes_max {
            let (length, kib) = (header.length, bytes_max >> 10);
            return Err(Error(format!(
                "a message has {length} bytes, and one of its kind may have {kib} KiB"
            )));
        }
        let others = self.streams.iter().filter(|(other, it)| **other != id && !it.data.is_empty());
        if header.length + others.map(|(_, it)| it.header.length).sum::<usize>() > UNFINISHED_BYTES_MAX {
            return Err("the encoder begins too many large messages at once".into());
        }
        if self.streams.len() >= STREAMS_MAX && !self.streams.contains_key(&id) {
            return Err(Error(format!("the encoder uses over {STREAMS_MAX} chunk streams")));
        }
        let stream = self.streams.entry(id).or_default();
        if !goes_on && !stream.data.is_empty() {
            return Err("a message begins before the last of its stream has ended".into());
        }
        stream.header = header;
        Ok((header.length - stream.data.len()).min(self.size_bytes))
    }
}
