//! What ffprobe says about a file. Every field may be missing, or be whatever the file claims.

use std::collections::BTreeMap;

use ropewalk_rope::{Medium, RopeTime, Ticks, Timescale};
use serde::Deserialize;

/// The argument of `-show_entries` that fills a [`Probe`].
pub(super) const ENTRIES: &str = "program_version=configuration:format=start_time,duration\
    :stream=index,codec_type,codec_name,codec_tag_string,width,height,sample_aspect_ratio,pix_fmt,field_order,has_b_frames,\
    color_space,color_transfer,color_primaries,avg_frame_rate,sample_rate,channels,time_base,start_pts,\
    duration_ts,nb_frames\
    :stream_disposition=default,forced,attached_pic\
    :stream_tags=language,title,name,handler_name,enc_key_id\
    :stream_side_data=rotation,dv_profile:chapter=start_time,end_time:chapter_tags=title";

/// The longest name of a track or chapter.
const NAME_CHARS_MAX: usize = 200;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Probe {
    pub streams: Vec<Stream>,
    pub chapters: Vec<Section>,
    format: Section,
    program_version: BTreeMap<String, String>,
}

/// A chapter, or the file as a whole.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Section {
    start_time: String,
    end_time: String,
    duration: String,
    pub tags: Tags,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Stream {
    pub index: usize,
    pub codec_type: String,
    pub codec_name: String,
    pub codec_tag_string: String,
    pub width: u32,
    pub height: u32,
    pub pix_fmt: String,
    pub has_b_frames: u32,
    pub color_space: String,
    pub color_transfer: String,
    pub color_primaries: String,
    pub channels: u32,
    pub start_pts: Option<i64>,
    pub tags: Tags,
    duration_ts: Option<i64>,
    sample_aspect_ratio: String,
    field_order: String,
    avg_frame_rate: String,
    sample_rate: String,
    time_base: String,
    nb_frames: String,
    disposition: BTreeMap<String, u8>,
    side_data_list: Vec<SideData>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct SideData {
    rotation: Option<i64>,
    dv_profile: Option<u8>,
}

#[derive(Debug, Default, Deserialize)]
pub(crate) struct Tags(BTreeMap<String, String>);

impl Probe {
    /// Where the file's clock starts.
    pub fn start(&self) -> RopeTime {
        self.format.start()
    }

    /// Zero if the file does not say.
    pub fn duration(&self) -> RopeTime {
        time(&self.format.duration).max(RopeTime::ZERO)
    }

    /// ffmpeg and ffprobe come from one build, and tone mapping needs its `zscale` filter.
    pub fn can_tone_map(&self) -> bool {
        self.program_version.get("configuration").is_some_and(|flags| flags.contains("--enable-libzimg"))
    }
}

impl Section {
    pub fn start(&self) -> RopeTime {
        time(&self.start_time)
    }

    pub fn end(&self) -> RopeTime {
        time(&self.end_time)
    }
}

impl Stream {
    /// `None` for data and attachments.
    pub fn medium(&self) -> Option<Medium> {
        match self.codec_type.as_str() {
            "video" if self.is("attached_pic") => Some(Medium::Image),
            "video" => Some(Medium::Video),
            "audio" => Some(Medium::Audio),
            "subtitle" => Some(Medium::Text),
            _ => None,
        }
    }

    /// How sentences refer to it.
    pub fn label(&self) -> String {
        let medium = self.medium().map(|medium| format!("{medium} ")).unwrap_or_default();
        format!("{medium}track {}", self.index + 1)
    }

    pub fn is(&self, disposition: &str) -> bool {
        self.disposition.get(disposition) == Some(&1)
    }

    pub fn is_interlaced(&self) -> bool {
        matches!(self.field_order.as_str(), "tt" | "bb" | "tb" | "bt")
    }

    pub fn is_hdr(&self) -> bool {
        matches!(self.color_transfer.as_str(), "smpte2084" | "arib-std-b67")
    }

    /// Dolby Vision profile 5 has no ordinary picture underneath.
    pub fn is_dolby_vision_only(&self) -> bool {
        self.side_data_list.iter().any(|data| data.dv_profile == Some(5))
    }

    pub fn sample_rate_hz(&self) -> u32 {
        self.sample_rate.parse().unwrap_or(0)
    }

    pub fn frame_count(&self) -> Option<usize> {
        self.nb_frames.parse().ok()
    }

    pub fn frames_per_s(&self) -> f64 {
        ratio(&self.avg_frame_rate).map_or(30.0, |(frames, seconds)| f64::from(frames) / f64::from(seconds))
    }

    /// A tick is the first number over the second, in seconds.
    pub fn time_base(&self) -> (u32, u32) {
        ratio(&self.time_base).unwrap_or((1, 90_000))
    }

    /// When it starts, on the file's clock.
    pub fn start(&self) -> RopeTime {
        self.time_of(self.start_pts.unwrap_or(0))
    }

    pub fn duration(&self) -> Option<RopeTime> {
        self.duration_ts.filter(|&ticks| ticks > 0).map(|ticks| self.time_of(ticks))
    }

    /// Width and height as a viewer sees them, in square pixels.
    pub fn upright_size(&self) -> (f64, f64) {
        let (across, down) = ratio(&self.sample_aspect_ratio).unwrap_or((1, 1));
        let width = f64::from(self.width) * f64::from(across) / f64::from(down);
        let turned = self.side_data_list.iter().any(|data| data.rotation.unwrap_or(0).rem_euclid(180) == 90);
        if turned { (self.height.into(), width) } else { (width, self.height.into()) }
    }

    fn time_of(&self, ticks: i64) -> RopeTime {
        let (seconds, per) = self.time_base();
        let ticks = Ticks(ticks.saturating_mul(seconds.into()));
        Timescale::new(per).map_or(RopeTime::ZERO, |timescale| RopeTime::from_ticks(ticks, timescale))
    }
}

impl Tags {
    /// Containers differ on the case of keys.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value.trim())
    }

    /// On one line, and of bounded length.
    pub fn title(&self) -> Option<String> {
        let title = self.get("title").or(self.get("name")).filter(|title| !title.is_empty())?;
        Some(title.chars().map(|c| if c.is_control() { ' ' } else { c }).take(NAME_CHARS_MAX).collect())
    }

    /// The first ISO 639 code, of the several that a broadcast may list.
    pub fn language(&self) -> Option<String> {
        let code = self.get("language")?.split([',', '-', '_']).next()?.to_ascii_lowercase();
        let plausible = matches!(code.len(), 2 | 3) && code.bytes().all(|letter| letter.is_ascii_lowercase());
        (plausible && code != "und").then_some(code)
    }
}

/// `16:9` or `1/25`, with neither part zero.
fn ratio(text: &str) -> Option<(u32, u32)> {
    let (first, second) = text.split_once([':', '/'])?;
    Some((first.parse().ok()?, second.parse().ok()?)).filter(|&(first, second)| first > 0 && second > 0)
}

/// Decimal seconds, or zero. The cast saturates.
fn time(seconds: &str) -> RopeTime {
    RopeTime((seconds.parse().unwrap_or(0.0) * RopeTime::SECOND.0 as f64).round() as i64)
}
