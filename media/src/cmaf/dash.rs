//! The DASH manifest (ISO/IEC 23009-1).

use std::ops::Range;

use ropewalk_rope::language::Characteristic;
use ropewalk_rope::{RopeTime, Timescale};

use super::boundaries::TARGET;
use super::labels::{Label, reduced};
use super::{Name, Offer, Stream, subtitles};
use crate::text;

pub(super) fn manifest(offer: &Offer, duration: RopeTime) -> String {
    let (mut sets, mut count) = (String::new(), 0);
    for groups in [&offer.video, &offer.audio] {
        for (rank, group) in groups.iter().enumerate() {
            // A player switches within a set only, and can't between codecs, ranges or channel counts.
            let kind = |stream: &Stream| {
                let format = stream.format();
                let family =
                    format.codec.get(..4).filter(|_| format.sound.is_none()).unwrap_or(&format.codec);
                (family.to_owned(), stream.high_dynamic_range(), format.sound)
            };
            let mut rest = group.clone();
            while let Some(first) = rest.first().map(|stream| kind(stream)) {
                let alike: Vec<_> = rest.extract_if(.., |stream| kind(stream) == first).collect();
                count += 1;
                write_media_set(&mut sets, count, &alike, rank == 0);
            }
        }
    }
    for label in &offer.subtitles {
        count += 1;
        write_subtitle_set(&mut sets, count, label, duration);
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <MPD xmlns=\"urn:mpeg:dash:schema:mpd:2011\" profiles=\"urn:mpeg:dash:profile:isoff-live:2011\" \
         type=\"static\" mediaPresentationDuration=\"PT{:.6}S\" minBufferTime=\"PT{:.3}S\">\n\
         <Period id=\"0\" start=\"PT0S\">\n{sets}</Period>\n</MPD>\n",
        duration.seconds(),
        duration.min(TARGET).seconds(),
    )
}

fn windows(stream: &Stream) -> impl Iterator<Item = Range<i64>> {
    (0..stream.segment_count()).map(|number| stream.schedule.window(number))
}

fn write_media_set(out: &mut String, id: usize, streams: &[&Stream], is_main: bool) {
    let first = streams[0];
    let starts = |stream: &Stream| -> Vec<_> {
        windows(stream).map(|window| stream.lane.clock.time(window.start)).collect()
    };
    let aligned = streams[1..].iter().all(|stream| starts(stream) == starts(first));
    let independent = streams.iter().all(|stream| stream.is_independent());
    *out += &format!(
        " <AdaptationSet id=\"{id}\" contentType=\"{}\" mimeType=\"{}\"{} segmentAlignment=\"{aligned}\"{}>\n",
        first.lane.medium(),
        first.content_type(),
        language(&first.label),
        if independent { " startWithSAP=\"1\"" } else { "" },
    );
    if let Some(transfer) = first.high_dynamic_range() {
        *out +=
            &descriptor("SupplementalProperty", "mpegB:cicp:TransferCharacteristics", &transfer.to_string());
    }
    if let Some(sound) = first.format().sound {
        let scheme = "dash:23003:3:audio_channel_configuration:2011";
        *out += &descriptor("AudioChannelConfiguration", scheme, &sound.channels.to_string());
    }
    write_label(out, &first.label, &[if is_main { "main" } else { "alternate" }]);
    streams.iter().for_each(|stream| write_representation(out, stream));
    *out += " </AdaptationSet>\n";
}

fn write_representation(out: &mut String, stream: &Stream) {
    let (track, format) = (stream.lane.track, stream.format());
    let (id, codec, bandwidth) =
        (track.0, escape(&stream.codec()), stream.bandwidth.peak.min(u32::MAX.into()));
    *out += &format!("  <Representation id=\"t{id}\" codecs=\"{codec}\" bandwidth=\"{bandwidth}\"");
    if let Some(picture) = format.picture {
        let ((frames, seconds), width, height) = (stream.frame_rate(), picture.width, picture.height);
        let [shown_width, shown_height] = picture.display_size.map(|side| i64::from(side >> 16).max(1));
        let (across, down) = reduced(shown_width * i64::from(height), shown_height * i64::from(width));
        *out += &format!(
            " width=\"{width}\" height=\"{height}\" sar=\"{across}:{down}\" frameRate=\"{frames}/{seconds}\""
        );
    }
    if let Some(sound) = format.sound {
        *out += &format!(" audioSamplingRate=\"{}\"", sound.sample_rate_hz);
    }
    let windows: Vec<_> = windows(stream).collect();
    write_segments(
        out,
        stream.lane.clock.timescale,
        Name::Init(track),
        &Name::segment_template(track),
        &windows,
    );
}

/// The rest of a `Representation`, from after its attributes.
fn write_segments(out: &mut String, timescale: Timescale, init: Name, media: &str, windows: &[Range<i64>]) {
    *out += &format!(
        ">\n   <SegmentTemplate timescale=\"{}\" startNumber=\"0\" initialization=\"{init}\" media=\"{media}\">\n    \
         <SegmentTimeline>\n",
        timescale.get(),
    );
    for (number, run) in windows.chunk_by(|a, b| a.end - a.start == b.end - b.start).enumerate() {
        let start = if number == 0 { format!(" t=\"{}\"", run[0].start) } else { String::new() };
        let repeats = if run.len() > 1 { format!(" r=\"{}\"", run.len() - 1) } else { String::new() };
        *out += &format!("     <S{start} d=\"{}\"{repeats}/>\n", run[0].end - run[0].start);
    }
    *out += "    </SegmentTimeline>\n   </SegmentTemplate>\n  </Representation>\n";
}

fn write_subtitle_set(out: &mut String, id: usize, label: &Label, duration: RopeTime) {
    *out += &format!(
        " <AdaptationSet id=\"{id}\" contentType=\"text\" mimeType=\"application/mp4\"{}>\n",
        language(label)
    );
    write_label(out, label, if label.default { &["subtitle", "main"] } else { &["subtitle"] });
    let (track, timescale) = (label.track, text::format().timescale);
    *out += &format!("  <Representation id=\"t{}\" codecs=\"wvtt\" bandwidth=\"1000\"", track.0);
    let media = Name::DashText(track).to_string();
    write_segments(
        out,
        timescale,
        Name::DashTextInit(track),
        &media,
        std::slice::from_ref(&(0..subtitles::ticks(duration))),
    );
    *out += " </AdaptationSet>\n";
}

fn write_label(out: &mut String, label: &Label, roles: &[&str]) {
    *out += &format!("  <Label>{}</Label>\n", escape(&label.name));
    let own = label.characteristics.iter().map(|it| it.dash_role());
    // A forced track is not one to choose, which a plain subtitle role would make it.
    let is_forced = label.characteristics.contains(&Characteristic::Forced);
    let usual = roles.iter().copied().filter(|&role| !(is_forced && role == "subtitle"));
    usual.chain(own).for_each(|role| *out += &descriptor("Role", "dash:role:2011", role));
}

fn descriptor(element: &str, scheme: &str, value: &str) -> String {
    format!("  <{element} schemeIdUri=\"urn:mpeg:{scheme}\" value=\"{value}\"/>\n")
}

fn language(label: &Label) -> String {
    label.language.as_ref().map(|tag| format!(" lang=\"{tag}\"")).unwrap_or_default()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
