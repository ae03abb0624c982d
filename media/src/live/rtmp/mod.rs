//! The server's side of one RTMP connection that publishes (Parmar and Thornburgh 2012). It does no I/O.

mod amf;
mod chunks;
#[cfg(test)]
mod tests;

use self::amf::Value::{self, Null, Number, Object, Text};
use self::chunks::{Chunks, Message};
use super::flv;

const VERSION: u8 = 3;
const HANDSHAKE_BYTES: usize = 1536;
/// The id of the only message stream.
const STREAM: u32 = 1;
const SENT_CHUNK_BYTES: u32 = 4096;
const WINDOW_BYTES: u32 = 2_500_000;
/// An encoder needs about five. Each may be answered, so this bounds the answers too.
const COMMANDS_MAX: u32 = 32;
/// Nothing is reserved for what comes while the key is checked.
const EARLY_BYTES_MAX: usize = 1 << 20;

const SET_CHUNK_SIZE: u8 = 1;
const ABORT: u8 = 2;
const ACKNOWLEDGEMENT: u8 = 3;
const USER_CONTROL: u8 = 4;
const WINDOW_SIZE: u8 = 5;
const PEER_BANDWIDTH: u8 = 6;
const AMF3_COMMAND: u8 = 17;
const COMMAND: u8 = 20;
const AGGREGATE: u8 = 22;

/// Why a connection can't go on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl From<&str> for Error {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}

/// What the encoder has done.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// It asks to publish under this key. Answer before the next step is taken.
    Publish(String),
    /// The next bytes of its stream, as FLV.
    Media(Vec<u8>),
    /// It has ended the stream on purpose.
    End,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Greeting,
    Echo,
    Commands,
    Publishing,
}

#[derive(Default)]
pub struct Connection {
    phase: Phase,
    /// What has come, and how much of that has been read.
    input: Vec<u8>,
    read_bytes: usize,
    output: Vec<u8>,
    chunks: Chunks,
    commands: u32,
    has_sent_header: bool,
    received_bytes: u64,
    /// How often the encoder wants to be acknowledged, and how far it has been.
    window_bytes: Option<u32>,
    acknowledged_bytes: u64,
}

impl Connection {
    /// Call it only when [`Self::step`] has no more to give.
    pub fn push(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.read_bytes));
        self.input.extend_from_slice(bytes);
        self.received_bytes += bytes.len() as u64;
        // None is sent unasked. An encoder that closes with bytes unread loses the end of what it has sent.
        if self.window_bytes.is_some_and(|it| self.received_bytes - self.acknowledged_bytes >= it.into()) {
            self.acknowledged_bytes = self.received_bytes;
            self.send(ACKNOWLEDGEMENT, 0, &(self.received_bytes as u32).to_be_bytes());
        }
    }

    /// What is to be sent to the encoder.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// `None` until more has come.
    pub fn step(&mut self) -> Result<Option<Step>, Error> {
        loop {
            let mut rest = &self.input[self.read_bytes..];
            match (self.phase, rest) {
                (Phase::Greeting, [version, ..]) if *version != VERSION => {
                    return Err("this port speaks RTMP".into());
                }
                // A version of zero asks for the plain handshake, which has no digests.
                (Phase::Greeting, [_, theirs @ ..]) if theirs.len() >= HANDSHAKE_BYTES => {
                    self.output =
                        [&[VERSION], &[0; HANDSHAKE_BYTES][..], &theirs[..HANDSHAKE_BYTES]].concat();
                    (self.phase, self.read_bytes) = (Phase::Echo, self.read_bytes + 1 + HANDSHAKE_BYTES);
                }
                (Phase::Echo, _) if rest.len() >= HANDSHAKE_BYTES => {
                    (self.phase, self.read_bytes) = (Phase::Commands, self.read_bytes + HANDSHAKE_BYTES);
                }
                (Phase::Greeting | Phase::Echo, _) => return Ok(None),
                (Phase::Commands, _) if self.received_bytes > EARLY_BYTES_MAX as u64 => {
                    return Err("the encoder sends much, and does not ask to publish".into());
                }
                (phase, _) => {
                    let message = self.chunks.next(&mut rest, phase == Phase::Publishing)?;
                    self.read_bytes = self.input.len() - rest.len();
                    let Some(message) = message else { return Ok(None) };
                    if let Some(step) = self.take(message)? {
                        return Ok(Some(step));
                    }
                }
            }
        }
    }

    /// Lets the encoder send its stream.
    pub fn accept(&mut self) {
        self.phase = Phase::Publishing;
        self.send(USER_CONTROL, 0, &[0, 0, 0, 0, 0, STREAM as u8]);
        self.send_status("status", "NetStream.Publish.Start", "Recording.");
    }

    /// Tells the encoder why the connection is about to close, if the handshake has come far enough for that.
    pub fn refuse(&mut self, reason: &str) {
        let reason: String = reason.chars().take(500).collect();
        match self.phase {
            Phase::Greeting | Phase::Echo => {}
            Phase::Commands => self.send_status("error", "NetStream.Publish.BadName", &reason),
            Phase::Publishing => self.send_status("error", "NetStream.Failed", &reason),
        }
    }

    fn take(&mut self, Message { kind, time_ms, data }: Message) -> Result<Option<Step>, Error> {
        let number =
            || data.first_chunk().copied().map(u32::from_be_bytes).ok_or("a control message is too short");
        match kind {
            SET_CHUNK_SIZE => self.chunks.set_size(number()?)?,
            ABORT => self.chunks.abort(number()?),
            WINDOW_SIZE => self.window_bytes = Some(number()?.max(SENT_CHUNK_BYTES)),
            COMMAND => return self.obey(&amf::read(&data)?),
            AMF3_COMMAND => return self.obey(&amf::read(data.get(1..).unwrap_or_default())?),
            flv::AUDIO | flv::VIDEO if self.phase == Phase::Publishing => {
                let tag = flv::tag(kind, time_ms, &data);
                let is_first = !std::mem::replace(&mut self.has_sent_header, true);
                return Ok(Some(Step::Media(if is_first { [flv::HEADER, &tag].concat() } else { tag })));
            }
            AGGREGATE => return Err("the encoder sends aggregate messages; turn those off".into()),
            _ => {}
        }
        Ok(None)
    }

    fn obey(&mut self, command: &[Value]) -> Result<Option<Step>, Error> {
        let [Text(name), Number(call), arguments @ ..] = command else { return Ok(None) };
        if self.phase == Phase::Publishing {
            return Ok(matches!(&**name, "FCUnpublish" | "deleteStream" | "closeStream").then_some(Step::End));
        }
        self.commands += 1;
        let result = |first, second| amf::write(&[Text("_result".into()), Number(*call), first, second]);
        match (&**name, arguments) {
            _ if self.commands > COMMANDS_MAX => return Err("the encoder does not ask to publish".into()),
            ("connect", _) => {
                self.send(WINDOW_SIZE, 0, &WINDOW_BYTES.to_be_bytes());
                self.send(PEER_BANDWIDTH, 0, &[&WINDOW_BYTES.to_be_bytes()[..], &[2]].concat());
                self.send(SET_CHUNK_SIZE, 0, &SENT_CHUNK_BYTES.to_be_bytes());
                let server =
                    Object(vec![("fmsVer", Text("FMS/3,0,1,123".into())), ("capabilities", Number(31.0))]);
                self.send(
                    COMMAND,
                    0,
                    &result(server, status("status", "NetConnection.Connect.Success", "Connected.")),
                );
            }
            ("createStream", _) => self.send(COMMAND, 0, &result(Null, Number(STREAM.into()))),
            ("publish", [_, Text(name), ..]) => {
                // Some encoders add a query, and some count a part of the address into the name.
                let key = name.split('?').next().and_then(|path| path.rsplit('/').next());
                return Ok(Some(Step::Publish(key.unwrap_or_default().trim().into())));
            }
            ("publish", _) => return Ok(Some(Step::Publish(String::new()))),
            ("play", _) => return Err("this port only records; play the channel over HTTP".into()),
            _ => {}
        }
        Ok(None)
    }

    fn send_status(&mut self, level: &str, code: &str, description: &str) {
        let call = [Text("onStatus".into()), Number(0.0), Null, status(level, code, description)];
        self.send(COMMAND, STREAM, &amf::write(&call));
    }

    /// Whatever is sent before the chunk size is, fits the 128 bytes that it starts at, or is the last.
    fn send(&mut self, kind: u8, stream: u32, data: &[u8]) {
        let channel = if kind == COMMAND { 3 } else { 2 };
        let [_, a, b, c] = (data.len() as u32).to_be_bytes();
        self.output.extend([&[channel, 0, 0, 0, a, b, c, kind], &stream.to_le_bytes()[..], data].concat());
    }
}

fn status(level: &str, code: &str, description: &str) -> Value {
    let fields = [("level", level), ("code", code), ("description", description)];
    Object(fields.map(|(name, text)| (name, Text(text.into()))).into())
}
