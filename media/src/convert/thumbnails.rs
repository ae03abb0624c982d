//! Makes the poster and the scrubbing sprite.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ropewalk_rope::{Medium, RopeTime};

use super::job::{Job, Work};
use super::probe::Stream;
use super::title::{Title, main_picture};
use super::{Container, Error, ImageSize, Keyframes, arguments, check_image};
use crate::demux::Movie;

const POSTER_SIDE_MAX: u32 = 1280;
const TILE_SIDE_MAX: u32 = 160;
/// The most tiles across a sheet, and down it.
const GRID_MAX: u32 = 10;
const POSTER_NAME: &str = "poster.jpg";
const WORK: Work = Work { length: RopeTime::ZERO, encoder_count: 0, done_at_end: 0.99 };

/// The image that stands for a title: upright, with square pixels.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Poster {
    /// A whole JPEG file.
    pub jpeg: Vec<u8>,
    /// Its size.
    pub size: ImageSize,
    /// When the title shows its frame; `None` for cover art.
    pub moment: Option<RopeTime>,
}

/// Sheets of thumbnails. Tile `n` stands for the title from `n` intervals on, and tiles run across, then
/// down, then on to the next sheet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sprite {
    /// Whole JPEG files, each of the whole grid. The last may end in black tiles.
    pub sheets: Vec<Vec<u8>>,
    /// The size of one thumbnail.
    pub tile: ImageSize,
    /// Tiles across a sheet.
    pub columns: u32,
    /// Tiles down a sheet.
    pub rows: u32,
    /// Tiles in all.
    pub tile_count: u32,
    /// A whole number of seconds.
    pub interval: RopeTime,
    /// When the title shows each tile's frame, which may be before the stretch that it stands for.
    pub moments: Vec<RopeTime>,
}

/// The images of a picture.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Thumbnails {
    /// From an early frame.
    pub poster: Poster,
    /// From the whole length.
    pub sprite: Sprite,
}

/// The images of a title's picture, or else its cover art. Only the chosen keyframes are read.
pub(super) fn make(
    job: &Job,
    title: &Title,
    movie: &Movie,
) -> Result<(Option<Poster>, Option<Sprite>), Error> {
    let Some(number) = main_picture(movie) else { return Ok((from_cover(job, title)?, None)) };
    let keyframes = Keyframes::choose(&movie.tracks[number])
        .ok_or_else(|| Error::Failed("the keyframes are too large".into()))?;
    let (file, mut bytes) = (File::open(&title.path)?, Vec::new());
    for frame in keyframes.frames() {
        let start = bytes.len();
        bytes.resize(start + frame.size_bytes as usize, 0);
        file.read_exact_at(&mut bytes[start..], frame.file_offset)?;
    }
    let path = job.folder.join("keyframes.mp4");
    fs::write(&path, keyframes.to_mp4(bytes)?)?;
    let Thumbnails { poster, sprite } = from_keyframes(job, &path, &keyframes)?;
    Ok((Some(poster), Some(sprite)))
}

pub(super) fn from_keyframes(job: &Job, frames: &Path, keyframes: &Keyframes) -> Result<Thumbnails, Error> {
    let input = job.input(frames, Container::Mp4);
    let probe = job.probe(input)?;
    let stream = probe.streams.first().ok_or_else(|| Error::Failed("it finds no picture".into()))?;
    let (size, tile_count) = (fit(stream, POSTER_SIDE_MAX), keyframes.tile_moments.len() as u32);
    let mut sprite = Sprite {
        sheets: Vec::new(),
        tile: fit(stream, TILE_SIDE_MAX),
        columns: tile_count.min(GRID_MAX),
        rows: tile_count.div_ceil(GRID_MAX).min(GRID_MAX),
        tile_count,
        interval: keyframes.interval,
        moments: keyframes.tile_moments.clone(),
    };
    let tone_map = stream.is_hdr();
    if tone_map {
        job.prepare_tone_map(stream)?;
    }
    job.ffmpeg(
        &arguments::thumbnails(input, stream, tone_map, size, &sprite, [POSTER_NAME, "sheet-%d.jpg"]),
        WORK,
    )?;
    for number in 1..=tile_count.div_ceil(sprite.columns * sprite.rows) {
        sprite.sheets.push(read_jpeg(job, &format!("sheet-{number}.jpg"))?);
    }
    let poster = Poster { jpeg: read_jpeg(job, POSTER_NAME)?, size, moment: Some(keyframes.poster_moment) };
    Ok(Thumbnails { poster, sprite })
}

fn from_cover(job: &Job, title: &Title) -> Result<Option<Poster>, Error> {
    let is_cover = |stream: &&Stream| stream.medium() == Some(Medium::Image);
    let Some(stream) = title.uploaded.streams.iter().find(is_cover) else { return Ok(None) };
    let size = fit(stream, POSTER_SIDE_MAX);
    job.ffmpeg(&arguments::cover(job.input(&job.upload, title.demuxer), stream, size, POSTER_NAME), WORK)?;
    Ok(Some(Poster { jpeg: read_jpeg(job, POSTER_NAME)?, size, moment: None }))
}

/// The picture's shape, with even sides of at most `side_max`.
fn fit(stream: &Stream, side_max: u32) -> ImageSize {
    let (width, height) = stream.upright_size();
    let scale = (f64::from(side_max) / width.max(height)).min(1.0);
    let even = |side: f64| ((side * scale / 2.0).round() as u32).max(1) * 2;
    ImageSize { width: even(width), height: even(height) }
}

fn read_jpeg(job: &Job, name: &str) -> Result<Vec<u8>, Error> {
    match fs::read(job.folder.join(name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(Error::Failed("no frame decodes".into()))
        }
        bytes => {
            let bytes = bytes?;
            check_image(&bytes)?;
            Ok(bytes)
        }
    }
}
