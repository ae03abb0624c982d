//! Posters, sprites and slides as strands, in which each sample is a whole file and a block. Pure.

use ropewalk_rope::edit::GENERATED_POSTER_START;
use ropewalk_rope::strand::{Builder, Description, Granularity, Sample};
use ropewalk_rope::{
    Format, Interval, Medium, Picture, Piece, Role, RopeTime, StrandId, Ticks, Timescale, Track, TrackId,
};

use super::{ImageFormat, ImageSize, Poster, Sprite, check_image};
use crate::Error;
use crate::boxes::{Writer, find};
use crate::limits::DURATION_HOURS_MAX;

/// The size of a poster or slide.
pub const IMAGE_BYTES_MAX: usize = 16 << 20;

const TICKS_PER_S: u32 = 1000;
const TICK: i64 = RopeTime::SECOND.0 / TICKS_PER_S as i64;
/// A box header, and the fields that open every sample entry.
const ENTRY_OPENING_BYTES: usize = 16;

/// Images that are to become a track of a rope.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ImageTrack {
    role: Role,
    /// Each with how many ticks it lasts.
    files: Vec<(Vec<u8>, u32)>,
    grid: Option<Grid>,
    /// When the title shows the frame that a poster is.
    moment: Option<RopeTime>,
}

/// How the sheets of a sprite are divided. Tile `n` stands for the strand from `n` intervals on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Grid {
    /// The size of one thumbnail.
    pub tile: ImageSize,
    /// Tiles across a sheet.
    pub columns: u32,
    /// Tiles down a sheet.
    pub rows: u32,
    /// How long each stands for.
    pub interval: RopeTime,
    /// For each tile of all the sheets, a moment of the strand at which the picture shows its frame.
    pub moments: Vec<RopeTime>,
}

impl Grid {
    /// That of a sprite's strand.
    pub fn of(description: &Description) -> Option<Self> {
        let mut fields = find(description.sample_entries.first()?.get(ENTRY_OPENING_BYTES..)?, b"grid")?;
        let mut next = || fields.u32().ok().filter(|&value| value > 0);
        Some(Self {
            tile: ImageSize { width: next()?, height: next()? },
            columns: next()?,
            rows: next()?,
            interval: RopeTime(i64::from(next()?) * TICK),
            moments: std::iter::from_fn(|| Some(RopeTime(i64::from(fields.u32().ok()?) * TICK))).collect(),
        })
    }
}

impl ImageTrack {
    /// One image, whose strand lasts as long as any rope can.
    pub fn still(role: Role, file: Vec<u8>) -> Self {
        Self { role, files: vec![(file, DURATION_HOURS_MAX * 3600 * TICKS_PER_S)], grid: None, moment: None }
    }

    /// A poster, whose track lies at its frame if it is one, and so is cut out with it.
    pub fn poster(Poster { jpeg, moment, .. }: Poster) -> Self {
        Self { moment, ..Self::still(Role::Poster, jpeg) }
    }

    /// The sheets of a sprite, each lasting as long as its tiles do.
    pub fn sprite(Sprite { sheets, tile, columns, rows, interval, moments, .. }: Sprite) -> Self {
        let ticks = u32::try_from(interval.0 / TICK * i64::from(columns * rows)).unwrap_or(u32::MAX);
        let files = sheets.into_iter().map(|sheet| (sheet, ticks)).collect();
        Self {
            role: Role::Sprite,
            files,
            grid: Some(Grid { tile, columns, rows, interval, moments }),
            moment: None,
        }
    }

    /// The strand's builder and its bytes. Its track lasts for `duration` at most.
    pub fn to_strand(
        &self,
        strand: StrandId,
        track: TrackId,
        duration: RopeTime,
    ) -> Result<(Builder, Vec<u8>), Error> {
        let (format, ImageSize { width, height }) = check_image(&self.files.first().ok_or(Error::Empty)?.0)?;
        let (codec, kind) = match format {
            ImageFormat::Jpeg => ("jpeg", b"jpeg"),
            ImageFormat::Png => ("png", b"png "),
        };
        let sample = |(file, duration): &(Vec<u8>, u32)| Sample {
            size_bytes: file.len() as u32,
            duration: *duration,
            composition_offset: 0,
            keyframe: true,
            entry: 0,
        };
        let samples: Vec<_> = self.files.iter().map(sample).collect();
        let duration = duration.min(samples.iter().map(|it| RopeTime(i64::from(it.duration) * TICK)).sum());
        let shown = |start, duration| Piece::Interval(Interval { strand, start, duration });
        let pieces = match self.moment {
            Some(moment) => vec![Piece::Gap(moment), shown(GENERATED_POSTER_START, RopeTime(TICK))],
            None => vec![shown(Ticks(0), duration)],
        };
        let picture =
            Picture { width, height, display_size: [width << 16, height << 16], matrix: Picture::UPRIGHT };
        let description = Description {
            id: strand,
            format: Format {
                medium: Medium::Image,
                codec: codec.into(),
                timescale: Timescale::new(TICKS_PER_S).expect("it is not zero"),
                picture: Some(picture),
                sound: None,
                packing: 0,
            },
            sample_entries: vec![self.sample_entry(kind)],
            origin: Track {
                id: track,
                medium: Medium::Image,
                role: self.role,
                name: None,
                language: None,
                default: false,
                rendition_of: None,
                pieces,
            },
        };
        let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: 0 };
        let bytes = self.files.iter().map(|(file, _)| &file[..]).collect::<Vec<_>>().concat();
        Ok((Builder::new(description, &samples, granularity), bytes))
    }

    fn sample_entry(&self, kind: &[u8; 4]) -> Vec<u8> {
        let mut entry = Writer::with_capacity(0);
        entry.boxed(kind, |out| {
            out.zeros(6);
            out.u16(1);
            if let Some(Grid { tile, columns, rows, interval, moments }) = &self.grid {
                let times = [interval].into_iter().chain(moments).map(|time| (time.0 / TICK) as u32);
                let fields = [tile.width, tile.height, *columns, *rows].into_iter().chain(times);
                out.boxed(b"grid", |out| fields.for_each(|field| out.u32(field)));
            }
        });
        entry.into_bytes()
    }
}
