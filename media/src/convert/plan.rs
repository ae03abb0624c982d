//! Decides what is copied, what is converted and what is left out. Pure.

use ropewalk_rope::{Medium, RopeTime, TRACKS_MAX};

use super::Options;
use super::faults::{Fault, Faults};
use super::needs::LONG_DELAY;
use super::probe::{Probe, Stream};
use super::sniff::Demuxer;
use crate::Error;
use crate::limits::DURATION_HOURS_MAX;

/// The longest side of a picture that is encoded, which is H.264's own limit.
const SIDE_MAX: u32 = 16_384;

/// What becomes of a video or audio track.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Copy,
    Aac(Mix),
    H264(Encoding),
    /// Ten-bit HEVC, which keeps HDR and then gains a rendition like any other HEVC.
    Hevc(Encoding),
}

/// Which channels sound gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mix {
    /// Its own, in the nearest standard layout.
    Same,
    Stereo,
    Surround,
    /// It is the left one, and the stream with this index is the right.
    Pair(usize),
}

/// How pictures are prepared for an encoder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Encoding {
    pub width: u32,
    pub height: u32,
    pub tone_map: bool,
    /// The signs of the matrix that is applied to them, after scaling.
    pub turn: [i32; 4],
    /// Whether frames must not be reordered.
    pub is_in_order: bool,
    /// `None` leaves the bitrate to the picture.
    pub bitrate_bps_max: Option<u64>,
}

/// The title's own tracks.
#[derive(Debug)]
pub(super) struct Plan<'a> {
    pub tracks: Vec<(&'a Stream, Action)>,
    pub notes: Vec<String>,
}

impl Mix {
    /// One layout for sound that has up to so many channels.
    pub fn at_most(channels: u32) -> Self {
        if (6..=CHANNELS_MAX).contains(&channels) { Self::Surround } else { Self::Stereo }
    }

    pub fn channels(self, stream: &Stream) -> u32 {
        match self {
            Self::Same if stream.channels <= CHANNELS_MAX => stream.channels.min(6),
            Self::Surround => 6,
            _ => 2,
        }
    }
}

/// Whether reordering would give a long delay to a picture whose first three frames span this time.
pub(super) fn starts_slowly(span_s: f64) -> bool {
    span_s >= LONG_DELAY.seconds() / 2.0
}

impl Encoding {
    pub const UNTURNED: [i32; 4] = [1, 0, 0, 1];

    /// `stream` with a shorter side of at most `short_side`. Sides are even, as 4:2:0 needs.
    pub fn of(stream: &Stream, short_side: u32, tone_map: bool) -> Self {
        let scale = (f64::from(short_side) / f64::from(stream.width.min(stream.height)))
            .min(f64::from(SIDE_MAX) / f64::from(stream.width.max(stream.height)))
            .min(1.0);
        let even = |side: u32| ((f64::from(side) * scale / 2.0).round() as u32).max(1) * 2;
        let (width, height, is_in_order) = (even(stream.width), even(stream.height), stream.starts_slowly);
        Self { width, height, tone_map, turn: Self::UNTURNED, is_in_order, bitrate_bps_max: None }
    }
}

impl<'a> Plan<'a> {
    pub fn new(
        probe: &'a Probe,
        demuxer: Demuxer,
        options: &Options,
        faults: &Faults,
    ) -> Result<Self, Error> {
        if probe.duration() > RopeTime(RopeTime::SECOND.0 * 3600 * i64::from(DURATION_HOURS_MAX)) {
            return Err(Error::TooLarge(format!("it lasts over {DURATION_HOURS_MAX} hours")));
        }
        let mut plan = Self { tracks: Vec::new(), notes: Vec::new() };
        for stream in &probe.streams {
            let (label, fault) = (stream.label(), faults.get(&stream.index).copied());
            if let Some((left, action @ Action::Aac(Mix::Same))) = plan.tracks.last_mut()
                && are_a_pair(left, stream, demuxer)
            {
                *action = Action::Aac(Mix::Pair(stream.index));
                continue;
            }
            if stream.tags.get("enc_key_id").is_some() {
                return Err(Error::Encrypted(format!("{label} needs a key")));
            }
            let unknown = matches!(stream.codec_name.as_str(), "" | "unknown");
            let action = match stream.medium() {
                Some(Medium::Text | Medium::Image) => continue,
                None => Err(format!("it holds {}", contents(stream))),
                Some(Medium::Video) if unknown => {
                    return Err(Error::Unsupported(format!(
                        "{label} is in a codec that ffmpeg does not know; export it again as H.264"
                    )));
                }
                Some(_) if unknown => Err("it is in a codec that ffmpeg does not know".into()),
                Some(Medium::Video)
                    if stream.width > 0 && stream.height > 0 && !stream.pix_fmt.is_empty() =>
                {
                    Ok(video_action(stream, demuxer, options, fault))
                }
                Some(Medium::Audio) if stream.channels > 0 && stream.sample_rate_hz() > 0 => {
                    Ok(audio_action(stream, fault))
                }
                Some(_) => Err("it is empty or unreadable".into()),
            };
            match action {
                Ok(action) => plan.tracks.push((stream, action)),
                Err(reason) => plan.notes.push(format!("Left out {label}: {reason}.")),
            }
        }
        match plan.tracks.len() {
            0 => Err(Error::Unsupported("the file holds no video or audio; upload one that does".into())),
            1..=TRACKS_MAX => Ok(plan),
            _ => Err(Error::TooLarge(format!("it has over {TRACKS_MAX} video and audio tracks"))),
        }
    }

    /// How many pictures are encoded at once, which is where the time goes.
    pub fn encoder_count(&self) -> u32 {
        self.tracks.iter().filter(|(_, action)| matches!(action, Action::H264(_) | Action::Hevc(_))).count()
            as u32
    }
}

fn video_action(stream: &Stream, demuxer: Demuxer, options: &Options, fault: Option<Fault>) -> Action {
    let in_order = demuxer.times_every_frame() || stream.has_b_frames == 0;
    let copy = match stream.codec_name.as_str() {
        // Browsers don't deinterlace.
        "h264" => in_order && !stream.is_interlaced(),
        "hevc" => in_order,
        "vp9" | "av1" => true,
        _ => false,
    };
    match (copy && fault.is_none(), stream.is_hdr()) {
        (true, _) => Action::Copy,
        (false, true) if options.renditions => Action::Hevc(Encoding::of(stream, u32::MAX, false)),
        (false, hdr) => Action::H264(Encoding::of(stream, u32::MAX, hdr)),
    }
}

/// Cameras and broadcast files store each channel as a track. Tracks with labels of their own are alternatives.
fn are_a_pair(left: &Stream, right: &Stream, demuxer: Demuxer) -> bool {
    let is_channel = |it: &Stream| it.channels == 1 && it.codec_name.starts_with("pcm_");
    let initial = |it: &Stream| it.tags.title().and_then(|title| title.to_lowercase().chars().next());
    let is_named_so = left.tags.title() == right.tags.title()
        || (initial(left), initial(right)) == (Some('l'), Some('r'))
        || demuxer == super::Container::Mxf.into();
    let length_s = |it: &Stream| it.duration().unwrap_or_default().seconds();
    is_channel(left)
        && is_channel(right)
        && is_named_so
        && (left.language(), left.sample_rate_hz(), left.start())
            == (right.language(), right.sample_rate_hz(), right.start())
        && (length_s(left) - length_s(right)).abs() < 0.1
}

fn audio_action(stream: &Stream, fault: Option<Fault>) -> Action {
    if let Some(Fault::ChangingSound(channels)) = fault {
        return Action::Aac(Mix::at_most(channels));
    }
    match stream.codec_name.as_str() {
        _ if fault.is_some() => Action::Aac(Mix::Same),
        "aac" | "opus" | "flac" | "ac3" | "eac3" => Action::Copy,
        // The lower rates belong to no standard, and MP4 has no name for them.
        "mp3" if stream.sample_rate_hz() >= 16_000 => Action::Copy,
        _ => Action::Aac(Mix::Same),
    }
}

/// The sentence for a track that is not copied.
pub(super) fn conversion_note(stream: &Stream, action: Action, fault: Option<Fault>) -> Option<String> {
    let (target, details) = match action {
        Action::Copy => return None,
        Action::Aac(mix) => ("AAC", sound_changes(stream, mix)),
        Action::H264(encoding) => ("H.264", picture_changes(stream, encoding)),
        Action::Hevc(encoding) => ("HEVC", picture_changes(stream, encoding)),
    };
    let source = codec_name(stream);
    let reason = match fault {
        Some(Fault::ChangingPicture(_)) => ", since its picture changes part-way; each part keeps its shape",
        Some(Fault::ChangingSound(_)) => ", since its format changes part-way",
        Some(Fault::Gaps) => ", to fill its gaps with silence",
        None if source == target && details.is_empty() => ", since its frames have no times",
        None => "",
    };
    Some(format!("Converted {} from {source} to {target}{details}{reason}.", stream.label()))
}

/// Clauses that each open with a comma.
pub(super) fn picture_changes(stream: &Stream, encoding: Encoding) -> String {
    let mut changes = String::new();
    if (encoding.width, encoding.height) != (stream.width, stream.height) {
        changes += &format!(", at {}x{}", encoding.width, encoding.height);
    }
    if stream.is_interlaced() {
        changes += ", deinterlaced";
    }
    if encoding.turn != Encoding::UNTURNED {
        changes += ", turned upright";
    }
    if encoding.is_in_order && stream.has_b_frames > 0 {
        changes += ", without the delay of reordered frames";
    }
    if encoding.tone_map {
        changes += ", with HDR tone-mapped to SDR";
    }
    if stream.is_dolby_vision_only() {
        changes += ", in the wrong colours, since ffmpeg can't convert Dolby Vision profile 5";
    }
    changes
}

pub(super) fn sound_changes(stream: &Stream, mix: Mix) -> String {
    match mix {
        _ if stream.channels > CHANNELS_MAX => {
            format!(", keeping the first 2 of its {} channels", stream.channels)
        }
        Mix::Same if stream.channels <= 6 => String::new(),
        Mix::Stereo => ", in stereo".into(),
        Mix::Same | Mix::Surround => ", in 5.1".into(),
        Mix::Pair(right) => format!(", in stereo with audio track {} as its right channel", right + 1),
    }
}

/// The most channels that AAC has a layout for.
pub(super) const CHANNELS_MAX: u32 = 8;

/// A codec as people know it.
pub(super) fn codec_name(stream: &Stream) -> String {
    let familiar = match stream.codec_name.as_str() {
        "h264" => "H.264",
        "prores" => "ProRes",
        "mpeg1video" => "MPEG-1",
        "mpeg2video" => "MPEG-2",
        "mpeg4" => "MPEG-4 part 2",
        "mjpeg" => "Motion JPEG",
        "dvvideo" => "DV",
        "theora" => "Theora",
        "vorbis" => "Vorbis",
        "ac3" => "AC-3",
        "eac3" => "E-AC-3",
        name if name.starts_with("pcm_") => "PCM",
        name => return name.to_ascii_uppercase(),
    };
    familiar.into()
}

fn contents(stream: &Stream) -> &'static str {
    match (stream.codec_type.as_str(), stream.codec_name.as_str()) {
        _ if stream.codec_tag_string == "tmcd" => "timecode",
        _ if stream.codec_tag_string == "mebx" => "timed metadata",
        ("attachment", _) => "an attached file",
        (_, "scte_35") => "advertising markers",
        _ => "data that is neither picture nor sound",
    }
}
