//! HLS playlists (RFC 8216).

use std::fmt::Write;
use std::ops::Range;

use ropewalk_rope::language::Characteristic;
use ropewalk_rope::{RopeTime, Timescale, TrackId, browsers};

use super::labels::Label;
use super::schedule::{EVENT_SEGMENT_MAX, EVENT_TARGET};
use super::{Name, Offer, Stream};
use crate::codec::entry::{HLG, PQ};

const OPENING: &str = "#EXTM3U\n#EXT-X-VERSION:6\n";
const SUBTITLES_GROUP: &str = "subtitles";
/// Over two days.
const MISSING_ENTRIES_MAX: usize = 100_000;
/// An entry that only shows that a recording goes on. It is short, so that the playlist's times stay the title's.
const WAIT_ENTRY: RopeTime = RopeTime(RopeTime::SECOND.0 / 1000);

/// What all media playlists of a presentation have in common.
#[derive(Clone, Copy)]
pub(super) struct Style {
    /// Whether they say when they start.
    pub is_dated: bool,
    pub is_event: bool,
    pub has_ended: bool,
    /// The longest segment of any stream, or what a growing rope keeps to.
    pub target: RopeTime,
}

/// Every rendition of the default video track with every tier of audio.
pub(super) fn multivariant(offer: &Offer) -> String {
    let mut out = OPENING.to_owned();
    let video = offer.video.first().map_or(&[][..], Vec::as_slice);
    if video.iter().all(|stream| stream.is_independent()) {
        out += "#EXT-X-INDEPENDENT-SEGMENTS\n";
    }
    // Each group must hold every language, so one with fewer renditions repeats its first.
    let tier_count = offer.audio.iter().map(Vec::len).max().unwrap_or(0);
    let tier = |number| offer.audio.iter().map(|group| *group.get(number).unwrap_or(&group[0])).collect();
    let mut tiers: Vec<Vec<&Stream>> = (0..tier_count.max(1)).map(tier).collect();
    // A player takes a group only if it decodes all of it, so one holds all the fallbacks.
    let fallbacks =
        offer.audio.iter().map(|group| group.iter().copied().find(|it| browsers::is_fallback(it.format())));
    let is_plain = |tier: &Vec<&Stream>| tier.iter().all(|it| browsers::is_fallback(it.format()));
    if !tiers.iter().any(is_plain) {
        tiers.extend(fallbacks.collect::<Option<Vec<_>>>());
    }
    let has_audio_groups = offer.audio.len() > usize::from(video.is_empty());

    for (number, tier) in tiers.iter().enumerate().filter(|_| has_audio_groups) {
        let members = tier.iter().enumerate().map(|(rank, stream)| {
            let channels = stream.format().sound.map_or(2, |sound| sound.channels);
            (&stream.label, rank == 0, stream.lane.track, format!(",CHANNELS=\"{channels}\""))
        });
        write_group(&mut out, "AUDIO", &format!("audio-{number}"), members);
    }
    let default = offer.subtitles.iter().find(|label| label.default).map(|label| label.track);
    let members = offer
        .subtitles
        .iter()
        .map(|&label| (label, Some(label.track) == default, label.track, String::new()));
    write_group(&mut out, "SUBTITLES", SUBTITLES_GROUP, members);

    for (number, tier) in tiers.iter().enumerate() {
        let mut groups = String::new();
        if has_audio_groups {
            groups += &format!(",AUDIO=\"audio-{number}\"");
        }
        if !offer.subtitles.is_empty() {
            groups += &format!(",SUBTITLES=\"{SUBTITLES_GROUP}\"");
        }
        if video.is_empty() {
            write_variant(&mut out, None, tier, &groups);
        }
        video.iter().for_each(|stream| write_variant(&mut out, Some(stream), tier, &groups));
    }
    for stream in video.iter().filter(|stream| stream.keyframe_count() > 0) {
        out += &format!(
            "#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH={},CODECS=\"{}\"{},URI=\"{}\"\n",
            stream.keyframe_bandwidth().peak,
            codec(stream),
            picture_attributes(stream),
            Name::KeyframePlaylist(stream.lane.track),
        );
    }
    out
}

/// Each member is a label, whether it is the default, its track, and further attributes.
fn write_group<'a>(
    out: &mut String,
    kind: &str,
    id: &str,
    members: impl Iterator<Item = (&'a Label, bool, TrackId, String)>,
) {
    let (mut names, members) = (Vec::new(), Vec::from_iter(members));
    for (place, (label, default, track, attributes)) in members.iter().enumerate() {
        // A quoted string has no escapes, and names must differ within a group.
        let mut name = label.name.replace('"', "\u{201d}").replace("{$", "{ $");
        while names.contains(&name) {
            name += &format!(" ({})", label.track.0);
        }
        // A player that chooses by itself must find one track for each wish.
        let own = purpose(label, kind);
        let is_commentary = |label: &Label| label.characteristics.contains(&Characteristic::Commentary);
        let is_outranked = members.iter().enumerate().any(|(other, member)| {
            (member.1 || (other < place && !is_commentary(member.0))) && purpose(member.0, kind) == own
        });
        let yes = |is_so| if is_so { "YES" } else { "NO" };
        let (language, marks) = &own;
        *out += &format!(
            "#EXT-X-MEDIA:TYPE={kind},GROUP-ID=\"{id}\",NAME=\"{name}\",LANGUAGE=\"{language}\",DEFAULT={},\
             AUTOSELECT={}{marks}{attributes},URI=\"{}\"\n",
            yes(*default),
            yes(*default || !(is_outranked || is_commentary(label))),
            Name::Playlist(*track),
        );
        names.push(name);
    }
}

/// What a player chooses a track of this `kind` by: its language, and the attributes for its characteristics.
fn purpose<'a>(label: &'a Label, kind: &str) -> (&'a str, String) {
    let has = |characteristic| label.characteristics.contains(&characteristic);
    let mut marks =
        String::from(if kind == "SUBTITLES" && has(Characteristic::Forced) { ",FORCED=YES" } else { "" });
    let identifiers = [
        (Characteristic::Captions, "public.accessibility.transcribes-spoken-dialog"),
        (Characteristic::Captions, "public.accessibility.describes-music-and-sound"),
        (Characteristic::Description, "public.accessibility.describes-video"),
    ];
    let own: Vec<_> = identifiers.into_iter().filter(|it| has(it.0)).map(|it| it.1).collect();
    if !own.is_empty() {
        marks += &format!(",CHARACTERISTICS=\"{}\"", own.join(","));
    }
    (label.language.as_deref().unwrap_or("und"), marks)
}

fn write_variant(out: &mut String, video: Option<&Stream>, audio: &[&Stream], groups: &str) {
    let total = |rate: fn(&Stream) -> u64| {
        video.map_or(0, rate) + audio.iter().map(|stream| rate(stream)).max().unwrap_or(0)
    };
    let mut codecs = Vec::new();
    for codec in video.iter().chain(audio).map(|stream| codec(stream)) {
        if !codecs.contains(&codec) {
            codecs.push(codec);
        }
    }
    let picture = video.map(|stream| {
        let (frames, seconds) = stream.frame_rate();
        format!("{},FRAME-RATE={:.3}", picture_attributes(stream), frames as f64 / seconds as f64)
    });
    *out += &format!(
        "#EXT-X-STREAM-INF:BANDWIDTH={},AVERAGE-BANDWIDTH={},CODECS=\"{}\"{}{groups}\n{}\n",
        total(|stream| stream.bandwidth.peak),
        total(|stream| stream.bandwidth.mean),
        codecs.join(","),
        picture.unwrap_or_default(),
        Name::Playlist(video.unwrap_or_else(|| audio[0]).lane.track),
    );
}

/// HLS has its own name for MP3, and Apple knows the others only as their sample entries spell them.
fn codec(stream: &Stream) -> String {
    match stream.format().codec.as_str() {
        _ if stream.is_mp3() => "mp4a.40.34".into(),
        "flac" => "fLaC".into(),
        "opus" => "Opus".into(),
        _ => stream.codec(),
    }
}

fn picture_attributes(stream: &Stream) -> String {
    let Some(picture) = stream.format().picture else { return String::new() };
    let [mut width, mut height] = picture.display_size.map(|side| side.saturating_add(0x8000) >> 16);
    if picture.rotation_degrees() % 180 == 90 {
        (width, height) = (height, width);
    }
    let range = match stream.high_dynamic_range() {
        Some(PQ) => "PQ",
        Some(HLG) => "HLG",
        _ => "SDR",
    };
    format!(",RESOLUTION={width}x{height},VIDEO-RANGE={range}")
}

pub(super) fn media(stream: &Stream, style: Style, waits: &[(RopeTime, u32)]) -> String {
    let (track, schedule) = (stream.lane.track, &stream.schedule);
    let segments = (0..stream.segment_count())
        .map(|number| (Some(Name::Segment(track, number)), schedule.window(number)));
    let fillers = schedule.fillers.iter().enumerate();
    let fillers =
        fillers.map(|(number, it)| (it.block.map(|_| Name::Keyframe(track, number)), it.window.clone()));
    let mut entries: Vec<_> =
        segments.chain(fillers).map(|(name, window)| (name, stream.times(window))).collect();
    entries.sort_by_key(|(_, time)| time.start);
    for &(time, count) in waits.iter().rev() {
        let Some(last) = stream.last_segment_before(time) else { continue };
        let start = stream.times(schedule.window(last)).start;
        let place = entries.partition_point(|(_, time)| time.start <= start);
        entries.splice(place..place, (0..count).map(|_| (None, start..start + WAIT_ENTRY)));
    }
    let entries = entries.into_iter().flat_map(|(mut name, mut time)| {
        // A growing playlist can't raise its target, so the rest of a very long frame is listed as missing.
        std::iter::from_fn(move || {
            let is_too_long = style.is_event && time.end - time.start > EVENT_SEGMENT_MAX;
            let part = time.start..if is_too_long { time.start + EVENT_TARGET } else { time.end };
            time.start = part.end;
            (name.is_some() || !part.is_empty()).then(|| (name.take(), part))
        })
    });
    let entries = entries.take(stream.segment_count() + schedule.fillers.len() + MISSING_ENTRIES_MAX);
    playlist(&format!("#EXT-X-MAP:URI=\"{}\"\n", Name::Init(track)), style, entries)
}

pub(super) fn keyframes(stream: &Stream, style: Style) -> String {
    let track = stream.lane.track;
    let entries = (0..stream.keyframe_count())
        .map(|number| (Some(Name::Keyframe(track, number)), stream.keyframe_time(number)));
    playlist(&format!("#EXT-X-I-FRAMES-ONLY\n#EXT-X-MAP:URI=\"{}\"\n", Name::Init(track)), style, entries)
}

/// Subtitles are small, so one segment holds them all.
pub(super) fn subtitles(track: TrackId, duration: RopeTime, style: Style) -> String {
    playlist(
        "",
        Style { is_event: false, has_ended: true, ..style },
        std::iter::once((Some(Name::HlsText(track)), RopeTime::ZERO..duration)),
    )
}

/// An entry with no name is missing.
///
/// Playlists have no way to say that one starts after another but by dates, which Shaka Player needs.
fn playlist(
    tags: &str,
    style: Style,
    entries: impl Iterator<Item = (Option<Name>, Range<RopeTime>)>,
) -> String {
    const MICROSECONDS: u32 = 1_000_000;
    let clock = Timescale::new(MICROSECONDS).expect("it is not zero");
    let (mut body, mut longest, second) =
        (String::new(), style.target.to_ticks(clock).0, i64::from(MICROSECONDS));
    for (name, time) in entries {
        if style.is_dated && body.is_empty() {
            body = format!("#EXT-X-PROGRAM-DATE-TIME:{}\n", date(time.start.to_ticks(clock).0 / 1000));
        }
        // The ends are rounded, not the durations, so that these add up however many there are.
        let duration = (time.end.to_ticks(clock) - time.start.to_ticks(clock)).0;
        // Subtitles and keyframes may have a longer target than the streams (RFC 8216, 6.2.4).
        longest = longest.max(duration);
        body += if name.is_none() { "#EXT-X-GAP\n" } else { "" };
        // ffmpeg refuses a whole playlist if a name does not end as a segment's does.
        let name = name.map_or_else(|| "missing.m4s".into(), |name| name.to_string());
        writeln!(body, "#EXTINF:{}.{:06},\n{name}", duration / second, duration % second)
            .expect("a string takes any text");
    }
    let kind = if style.is_event { "EVENT" } else { "VOD" };
    let target_s = ((longest + second / 2) / second).max(1);
    let end = if style.has_ended { "#EXT-X-ENDLIST\n" } else { "" };
    format!("{OPENING}#EXT-X-TARGETDURATION:{target_s}\n#EXT-X-PLAYLIST-TYPE:{kind}\n{tags}{body}{end}")
}

/// A moment of January 2000. Some players take the Unix epoch for no date at all.
fn date(milliseconds: i64) -> String {
    let (seconds, fraction) = (milliseconds / 1000, milliseconds % 1000);
    let (day, hour) = ((seconds / 86_400 + 1).min(31), seconds / 3600 % 24);
    format!("2000-01-{day:02}T{hour:02}:{:02}:{:02}.{fraction:03}Z", seconds / 60 % 60, seconds % 60)
}
