//! A file's own subtitles and chapters as cues: 3GPP and QuickTime text, `wvtt`, and Nero's `chpl`.

use std::ops::Range;

use encoding_rs::{MACINTOSH, UTF_8};
use ropewalk_rope::{Role, RopeTime, Ticks};

use super::Edit;
use super::samples::Gathered;
use super::source::Source;
use super::trak::Kept;
use crate::Error;
use crate::boxes::{Fields, find};
use crate::limits::TEXT_BYTES_MAX;
use crate::text::{Assembler, Cue, Cues, TextTrack, escape};

/// Reads the samples of a text track whose `edits` begin at `start`, and keeps what shows before `end`.
///
/// `allowance_bytes` is what all text tracks may still hold. `None` means that this one has too much.
pub(super) fn read_cues(
    source: &mut Source,
    (kept, gathered): (&Kept, &Gathered),
    edits: &[Edit],
    Range { start, end }: Range<RopeTime>,
    allowance_bytes: &mut usize,
) -> Result<Option<Cues>, Error> {
    let size_bytes: u64 = gathered.runs.iter().map(|run| run.end - run.start).sum();
    if size_bytes > TEXT_BYTES_MAX as u64 {
        return Ok(None);
    }
    // The bytes pass through the source's window, and each sample is listed once more.
    source.set_aside(2 * size_bytes + 32 * gathered.samples.len() as u64)?;
    let mut bytes = Vec::with_capacity(size_bytes as usize);
    for run in &gathered.runs {
        bytes.extend(source.bytes(run.start, (run.end - run.start) as usize)?);
    }
    let time = |ticks| RopeTime::from_ticks(ticks, kept.format.timescale);
    let (mut samples, mut rest, mut decoded) = (Vec::new(), &bytes[..], Ticks(0));
    for sample in &gathered.samples {
        let next = decoded + Ticks(sample.duration.into());
        samples.push((
            time(decoded)..time(next),
            rest.split_off(..sample.size_bytes as usize).unwrap_or_default(),
        ));
        decoded = next;
    }

    let (is_webvtt, mut assembler, mut clock) = (kept.format.codec == "wvtt", Assembler::default(), start);
    for edit in edits {
        let (from, to) = (clock.max(RopeTime::ZERO), (clock + edit.duration).min(end));
        let shift = edit.start.map(|start| clock - time(start));
        clock = clock + edit.duration;
        let Some(shift) = shift.filter(|_| from < to) else { continue };
        let first = samples.partition_point(|(when, _)| when.end + shift <= from);
        for (when, sample) in samples[first..].iter().take_while(|(when, _)| when.start + shift < to) {
            let time = (when.start + shift).max(from)..(when.end + shift).min(to);
            source.set_aside((sample.len() + size_of::<Cue>()) as u64)?;
            let added = if is_webvtt {
                assembler.add_sample(time, shift, sample)
            } else {
                assembler.add_cue(Cue { time, text: styled_text(sample), ..Cue::default() }, sample.len())
            };
            *allowance_bytes = allowance_bytes.saturating_sub(sample.len() + size_of::<Cue>());
            if added.is_err() || *allowance_bytes == 0 {
                return Ok(None);
            }
        }
    }
    let header = if is_webvtt { Cues::header_of(&kept.entries[0].bytes) } else { String::new() };
    Ok(Some(Cues { header, cues: assembler.finish() }))
}

/// The cue text for a 3GPP text sample (3GPP TS 26.245, 5.17), with its bold, italics and underlining.
fn styled_text(sample: &[u8]) -> String {
    let mut fields = Fields::new(*b"tx3g", sample);
    let text = fields.u16().and_then(|length| fields.take(length.into())).map(decode).unwrap_or_default();
    let (letters, mut out, mut done): (Vec<_>, _, _) = (text.chars().collect(), String::new(), 0);
    let piece = |range: Range<usize>| escape(&letters[range].iter().collect::<String>());
    let styles = find(fields.rest(), b"styl").and_then(|styl| styl.rest().get(2..)).unwrap_or_default();
    for &[a, b, c, d, _, _, face, ..] in styles.as_chunks::<12>().0 {
        let start = usize::from(u16::from_be_bytes([a, b])).clamp(done, letters.len());
        let end = usize::from(u16::from_be_bytes([c, d])).clamp(start, letters.len());
        let tags =
            [(1, 'b'), (2, 'i'), (4, 'u')].into_iter().filter(|(bit, _)| face & bit != 0 && start < end);
        out += &piece(done..start);
        out += &tags.fold(piece(start..end), |inner, (_, tag)| format!("<{tag}>{inner}</{tag}>"));
        done = end;
    }
    (out + &piece(done..letters.len())).trim().replace("\r\n", "\n").replace('\r', "\n")
}

/// UTF-8, UTF-16 with a byte-order mark, or what old QuickTime wrote.
fn decode(bytes: &[u8]) -> String {
    let encoding = if str::from_utf8(bytes).is_ok() { UTF_8 } else { MACINTOSH };
    encoding.decode(bytes).0.trim_end_matches('\0').to_owned()
}

/// The chapters in the body of a `chpl` box, as far as it can be read. `zero` is where the file's
/// clock starts on the rope's timeline, which lasts until `end`.
pub(super) fn nero_chapters(body: &[u8], zero: RopeTime, end: RopeTime) -> Option<TextTrack> {
    /// Its times are in units of 100 ns.
    const TICKS_PER_S: i128 = 10_000_000;
    let mut fields = Fields::new(*b"chpl", body);
    let (version, _) = fields.version_and_flags().ok()?;
    fields.take(if version == 0 { 0 } else { 4 }).ok()?;
    let count = fields.u8().ok()?;
    let mut starts: Vec<_> = (0..count)
        .map_while(|_| {
            let time = i128::from(fields.u64().ok()?) * i128::from(RopeTime::SECOND.0) / TICKS_PER_S;
            let length = fields.u8().ok()?;
            let start = (zero + RopeTime(time.try_into().ok()?)).clamp(RopeTime::ZERO, end);
            Some((start, decode(fields.take(length.into()).ok()?)))
        })
        .collect();
    starts.sort_by_key(|chapter| chapter.0);
    let (ends, mut assembler) = (starts.iter().skip(1).map(|next| next.0).chain([end]), Assembler::default());
    for ((start, title), end) in starts.iter().zip(ends) {
        assembler.add_cue(Cue::plain(*start..end, title), title.len()).ok()?;
    }
    let cues = Cues { header: String::new(), cues: assembler.finish() };
    let track = TextTrack { role: Role::Chapters, language: None, name: None, default: false, cues };
    (!track.cues.cues.is_empty()).then_some(track)
}
