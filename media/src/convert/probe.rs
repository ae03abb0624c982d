//! What ffprobe says about a file. Every field may be missing, or be whatever the file claims.

use std::collections::BTreeMap;

use ropewalk_rope::language::{self, Characteristic};
use ropewalk_rope::{Medium, RopeTime, Ticks, Timescale};
use serde::Deserialize;

/// The argument of `-show_entries` that fills a [`Probe`].
pub(super) const ENTRIES: &str = "format=start_time,duration\
    :stream=index,codec_type,codec_name,codec_tag_string,width,height,sample_aspect_ratio,pix_fmt,field_order,has_b_frames,\
    color_space,color_transfer,color_primaries,avg_frame_rate,sample_rate,channels,time_base,start_pts,\
    duration_ts,nb_frames\
    :stream_disposition=default,forced,attached_pic,hearing_impaired,captions,comment,visual_impaired,descriptions\
    :stream_tags=language,title,name,handler_name,enc_key_id\
    :stream_side_data=rotation,displaymatrix,dv_profile:chapter=start_time,end_time:chapter_tags=title";

/// The longest name of a track or chapter.
const NAME_CHARS_MAX: usize = 200;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Probe {
    pub streams: Vec<Stream>,
    pub chapters: Vec<Section>,
    format: Section,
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
    /// What the container says of its language beyond what ffprobe reads.
    #[serde(skip)]
    pub language_tag: Option<String>,
    /// Whether its first frames are far apart.
    #[serde(skip)]
    pub starts_slowly: bool,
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
    displaymatrix: String,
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

    /// Its language and characteristics, as a track stores them.
    pub fn language(&self) -> Option<String> {
        let stated = self.tags.language();
        let language =
            self.language_tag.clone().filter(|tag| tag.contains('-') || stated.is_none()).or(stated);
        let is_text = self.medium() == Some(Medium::Text);
        let flags = [
            (Characteristic::Forced, is_text && self.is("forced")),
            (Characteristic::Captions, is_text && (self.is("hearing_impaired") || self.is("captions"))),
            (Characteristic::Commentary, self.is("comment")),
            (Characteristic::Description, self.is("visual_impaired") || self.is("descriptions")),
        ];
        language::with_characteristics(
            language,
            &Vec::from_iter(flags.into_iter().filter(|it| it.1).map(|it| it.0)),
        )
    }

    /// Its display matrix, which ffprobe prints as three numbered rows.
    pub fn matrix(&self) -> Option<[i32; 9]> {
        let words = self.side_data_list.iter().flat_map(|data| data.displaymatrix.split_whitespace());
        Vec::from_iter(words.filter_map(|word| word.parse().ok())).try_into().ok()
    }

    /// Takes it to have this size, and this pixel aspect if there is one.
    pub fn set_shape(&mut self, [width, height]: [u32; 2], pixel_aspect: Option<[u32; 2]>) {
        (self.width, self.height) = (width, height);
        pixel_aspect
            .into_iter()
            .for_each(|[across, down]| self.sample_aspect_ratio = format!("{across}:{down}"));
    }

    /// Its width in square pixels, before it is turned.
    pub fn displayed_width(&self) -> f64 {
        let (across, down) = ratio(&self.sample_aspect_ratio).unwrap_or((1, 1));
        f64::from(self.width) * f64::from(across) / f64::from(down)
    }

    /// Width and height as a viewer sees them, in square pixels.
    pub fn upright_size(&self) -> (f64, f64) {
        let width = self.displayed_width();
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

    /// The first language, of the several that a broadcast may list.
    fn language(&self) -> Option<String> {
        language::checked(self.get("language")?.split([',', ';', ' ']).next()?)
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
