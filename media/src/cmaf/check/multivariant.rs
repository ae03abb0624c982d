//! Multivariant playlists (RFC 8216, 4.3.4; Apple, sections 4, 5, 8 and 9).

use std::collections::BTreeMap;

use super::syntax::{self, Attributes, Line};
use super::{Verdict, require};

const OF_RENDITION: &str =
    "TYPE GROUP-ID NAME LANGUAGE DEFAULT AUTOSELECT FORCED CHARACTERISTICS CHANNELS URI";
const OF_VARIANT: &str =
    "BANDWIDTH AVERAGE-BANDWIDTH CODECS RESOLUTION FRAME-RATE VIDEO-RANGE AUDIO SUBTITLES";
const OF_KEYFRAMES: &str = "BANDWIDTH AVERAGE-BANDWIDTH CODECS RESOLUTION VIDEO-RANGE URI";
const VIDEO_CODECS: [&str; 8] = ["avc1", "avc3", "hvc1", "hev1", "dvh1", "dvhe", "vp09", "av01"];
const AUDIO_CODECS: [&str; 5] = ["mp4a", "ac-3", "ec-3", "fLaC", "Opus"];

/// A media playlist that is named.
pub(super) struct Link<'a> {
    pub uri: &'a str,
    pub is_subtitles: bool,
    pub has_only_keyframes: bool,
}

/// By type and id.
type Groups<'a> = BTreeMap<(&'a str, &'a str), Vec<Attributes<'a>>>;

pub(super) fn read(text: &str) -> Verdict<Vec<Link<'_>>> {
    let (mut links, mut groups, mut variants) = (Vec::new(), Groups::new(), Vec::new());
    let mut link =
        |uri, is_subtitles, has_only_keyframes| links.push(Link { uri, is_subtitles, has_only_keyframes });
    let mut lines = syntax::lines(text)?.0.into_iter();
    while let Some(line) = lines.next() {
        match line {
            Line::Tag("-X-INDEPENDENT-SEGMENTS", "") => {}
            Line::Tag("-X-MEDIA", list) => {
                let member = Attributes::read(list, OF_RENDITION)?;
                let kind = check_rendition(&member)?;
                link(syntax::uri(member.quoted("URI")?)?, kind == "SUBTITLES", false);
                groups.entry((kind, member.quoted("GROUP-ID")?)).or_default().push(member);
            }
            Line::Tag("-X-STREAM-INF", list) => {
                let Some(Line::Uri(uri)) = lines.next() else {
                    return Err("a URI follows STREAM-INF".into());
                };
                link(uri, false, false);
                variants.push(Attributes::read(list, OF_VARIANT)?);
            }
            Line::Tag("-X-I-FRAME-STREAM-INF", list) => {
                let stream = Attributes::read(list, OF_KEYFRAMES)?;
                require(check_stream(&stream)? == (true, false), "I-frames are video alone")?;
                link(syntax::uri(stream.quoted("URI")?)?, false, true);
            }
            Line::Tag(name, _) => return Err(format!("EXT{name} has no place in a multivariant playlist")),
            Line::Uri(_) => return Err("a URI follows STREAM-INF".into()),
        }
    }
    require(!variants.is_empty(), "there is a variant")?;
    variants.iter().try_for_each(|variant| check_variant(variant, &groups))?;
    check_groups(&groups).map(|()| links)
}

/// Gives its type.
fn check_rendition<'a>(member: &Attributes<'a>) -> Verdict<&'a str> {
    let (kind, language) = (member.plain("TYPE")?, member.quoted("LANGUAGE")?);
    require(matches!(kind, "AUDIO" | "SUBTITLES"), "a rendition is audio or subtitles")?;
    let is_subtag =
        |it: &str| (1..=8).contains(&it.len()) && it.bytes().all(|byte| byte.is_ascii_alphanumeric());
    require(language.split('-').all(is_subtag), "LANGUAGE is a tag of RFC 5646")?;
    member.quoted("NAME")?;
    let (default, automatic) = (member.flag("DEFAULT")?, member.flag("AUTOSELECT")?);
    require((default, automatic) != (Some(true), Some(false)), "the default may be chosen automatically")?;
    require(member.flag("FORCED")?.is_none() || kind == "SUBTITLES", "only subtitles are FORCED")?;
    if kind == "AUDIO" {
        syntax::integer(member.quoted("CHANNELS")?)?;
    }
    Ok(kind)
}

/// Says whether it has video, and audio.
fn check_stream(stream: &Attributes) -> Verdict<(bool, bool)> {
    require(syntax::integer(stream.plain("BANDWIDTH")?)? > 0, "BANDWIDTH is positive")?;
    let kinds: Vec<_> =
        stream.quoted("CODECS")?.split(',').filter_map(|codec| codec.split('.').next()).collect();
    let is_known = |kind| VIDEO_CODECS.contains(kind) || AUDIO_CODECS.contains(kind);
    require(kinds.iter().all(is_known), "codecs are spelled as their sample entries")?;
    let has_video = kinds.iter().any(|kind| VIDEO_CODECS.contains(kind));
    if has_video {
        let (width, height) =
            stream.plain("RESOLUTION")?.split_once('x').ok_or("RESOLUTION has two sides")?;
        syntax::integer(width).and(syntax::integer(height))?;
        require(
            matches!(stream.plain("VIDEO-RANGE")?, "SDR" | "PQ" | "HLG"),
            "VIDEO-RANGE is SDR, PQ or HLG",
        )?;
    }
    Ok((has_video, kinds.iter().any(|kind| AUDIO_CODECS.contains(kind))))
}

fn check_variant(variant: &Attributes, groups: &Groups) -> Verdict {
    let (has_video, has_audio) = check_stream(variant)?;
    let [peak, mean] = ["BANDWIDTH", "AVERAGE-BANDWIDTH"].map(|name| syntax::integer(variant.plain(name)?));
    require(mean? <= peak?, "the average is within the peak")?;
    if has_video {
        syntax::decimal(variant.plain("FRAME-RATE")?)?;
    }
    for kind in ["AUDIO", "SUBTITLES"] {
        if variant.0.contains_key(kind) || groups.keys().any(|key| key.0 == kind) {
            require(groups.contains_key(&(kind, variant.quoted(kind)?)), "a variant's groups exist")?;
        }
    }
    require(has_audio || !variant.0.contains_key("AUDIO"), "CODECS covers the audio group")
}

fn check_groups(groups: &Groups) -> Verdict {
    let mut first_of_kind = BTreeMap::new();
    for (&(kind, _), members) in groups {
        let is_on = |member: &&Attributes, name| member.0.get(name) == Some(&"YES");
        require(members.iter().filter(|it| is_on(it, "DEFAULT")).count() <= 1, "a group has one default")?;
        require(are_distinct(members.iter(), &["NAME"]), "names differ within a group")?;
        let automatic = members.iter().filter(|it| is_on(it, "AUTOSELECT"));
        require(
            are_distinct(automatic, &["LANGUAGE", "FORCED", "CHARACTERISTICS"]),
            "automatic choices differ",
        )?;
        let mut alike = members.clone();
        alike
            .iter_mut()
            .for_each(|it| it.0.retain(|name, _| !["GROUP-ID", "URI", "CHANNELS"].contains(name)));
        require(
            *first_of_kind.entry(kind).or_insert_with(|| alike.clone()) == alike,
            "groups have the same members",
        )?;
    }
    Ok(())
}

fn are_distinct<'a>(members: impl Iterator<Item = &'a Attributes<'a>>, names: &[&str]) -> bool {
    let mut seen = std::collections::BTreeSet::new();
    members
        .map(|it| Vec::from_iter(names.iter().map(|name| it.0.get(name))))
        .all(|values| seen.insert(values))
}
