//! Finds an MP4's sample tables and lists its samples (ISO/IEC 14496-12, 8.6 and 8.7).
//!
//! It shares no code with the server, so that one mistake cannot hide on both sides.

use std::iter;
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use crate::http::{self, Response};

const MOOV_BYTES_MAX: u64 = 256 << 20;
const SAMPLES_MAX: u64 = 30_000_000;
/// Further than this, a new request is quicker than reading on.
const SKIP_BYTES_MAX: u64 = 1 << 20;
const NOT_MP4: &str = "this is not a whole MP4; to play any file at a constant rate, give --mbit";

/// One frame of picture or sound, in decoding order.
pub struct Sample {
    pub start_s: f64,
    pub end_s: f64,
    pub bytes: Range<u64>,
    /// False throughout a track in which every sample is a keyframe.
    pub is_listed_keyframe: bool,
}

/// Reads on to the `moov` box and returns its contents, jumping over the media if that comes first.
pub async fn read_moov(response: &mut Response) -> Result<Vec<u8>> {
    loop {
        let start = response.position;
        let header = response.read(8).await.context(NOT_MP4)?;
        let size = match number(&header[..4]) {
            1 => number(&response.read(8).await?),
            0 => response.end - start,
            size => size,
        };
        let end = start.saturating_add(size);
        ensure!((response.position..=response.end).contains(&end), NOT_MP4);
        if &header[4..] == b"moov" {
            ensure!(size <= MOOV_BYTES_MAX, "the moov box takes {size} bytes; give --mbit");
            return response.read((end - response.position) as usize).await;
        }
        ensure!(end < response.end, NOT_MP4);
        move_to(response, end).await?;
    }
}

/// Continues at `offset`, on the same connection if it lies a little ahead.
pub async fn move_to(response: &mut Response, offset: u64) -> Result<()> {
    if offset.checked_sub(response.position).is_some_and(|ahead| ahead <= SKIP_BYTES_MAX) {
        return response.discard(offset).await;
    }
    *response = http::get(&response.url, offset).await?.successful().await?;
    Ok(())
}

/// Visits the samples of each sound and picture track in turn.
pub fn for_each_sample(moov: &[u8], mut visit: impl FnMut(Sample) -> Result<()>) -> Result<()> {
    let mut samples = 0;
    for (_, track) in children(moov).filter(|(kind, _)| kind == b"trak") {
        let media = child(track, "mdia")?;
        if !matches!(child(media, "hdlr")?.get(8..12), Some(b"vide" | b"soun")) {
            continue;
        }
        let header = child(media, "mdhd")?;
        let timescale = word(header, if header.first() == Some(&1) { 20 } else { 12 })?;
        ensure!(timescale > 0, "a track has no timescale");
        let tables = child(child(media, "minf")?, "stbl")?;
        samples += word(child(tables, "stsz")?, 8)?;
        ensure!(samples <= SAMPLES_MAX, "the file has over {SAMPLES_MAX} samples; give --mbit");
        visit_track(tables, timescale as f64, &mut visit)?;
    }
    Ok(())
}

fn visit_track(tables: &[u8], timescale: f64, visit: &mut impl FnMut(Sample) -> Result<()>) -> Result<()> {
    let sizes = child(tables, "stsz")?;
    let (common_size, count) = (word(sizes, 4)?, word(sizes, 8)?);
    let mut durations = rows(tables, "stts", 8)?
        .flat_map(|row| iter::repeat_n(number(&row[4..]), number(&row[..4]) as usize));
    let mut keyframes = rows(tables, "stss", 4).into_iter().flatten().map(number).peekable();
    let mut runs = rows(tables, "stsc", 12)?.map(|row| (number(&row[..4]), number(&row[4..8]))).peekable();
    let chunks = rows(tables, "co64", 8).or_else(|_| rows(tables, "stco", 4))?.map(number);

    let (mut index, mut ticks, mut per_chunk) = (0, 0, 0);
    for (chunk, mut offset) in (1..).zip(chunks) {
        while let Some((_, samples)) = runs.next_if(|&(first_chunk, _)| first_chunk <= chunk) {
            per_chunk = samples;
        }
        for _ in 0..per_chunk.min(count - index) {
            let size = if common_size > 0 { common_size } else { word(sizes, 12 + 4 * index as usize)? };
            let end_ticks = ticks + durations.next().context("the stts box lists too few samples")?;
            let end = offset.saturating_add(size);
            index += 1;
            visit(Sample {
                start_s: ticks as f64 / timescale,
                end_s: end_ticks as f64 / timescale,
                bytes: offset..end,
                is_listed_keyframe: keyframes.next_if_eq(&index).is_some(),
            })?;
            (ticks, offset) = (end_ticks, end);
        }
    }
    ensure!(index == count, "a track's chunks hold {index} of its {count} samples");
    Ok(())
}

/// The type and contents of each box in `parent`, up to the first that does not fit.
fn children(mut parent: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    iter::from_fn(move || {
        let (header, size) = match number(parent.get(..4)?) {
            0 => (8, parent.len()),
            1 => (16, number(parent.get(8..16)?) as usize),
            size => (8, size as usize),
        };
        let found = (parent.get(4..8)?, parent.get(header..size)?);
        parent = &parent[size..];
        Some(found)
    })
}

fn child<'a>(parent: &'a [u8], kind: &str) -> Result<&'a [u8]> {
    let found = children(parent).find(|(candidate, _)| *candidate == kind.as_bytes());
    Ok(found.with_context(|| format!("a track has no {kind} box"))?.1)
}

/// The entries of a table that has a version, flags and a count before them.
fn rows<'a>(tables: &'a [u8], kind: &str, width: usize) -> Result<impl Iterator<Item = &'a [u8]> + use<'a>> {
    let table = child(tables, kind)?;
    let count = word(table, 4)? as usize;
    Ok(table[8..].chunks_exact(width).take(count))
}

fn word(bytes: &[u8], at: usize) -> Result<u64> {
    Ok(number(bytes.get(at..at + 4).context("a sample table is cut short")?))
}

fn number(big_endian: &[u8]) -> u64 {
    big_endian.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
}
