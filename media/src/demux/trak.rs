//! One `trak` box: what it says about itself, and whether it is kept.

use ropewalk_rope::{Format, Medium, Picture, Timescale};

use super::fragments::Defaults;
use super::language;
use super::samples::{Budget, Gathered};
use super::source::{Children, Place, Source};
use super::tables::{self, Sizes};
use crate::boxes::{Fields, Kind, children, name};
use crate::codec::{self, Entry, Shape};
use crate::error::{Error, damaged};

/// A track while the file is being read.
pub(super) struct Trak {
    pub id: u32,
    /// How messages refer to it.
    pub name: String,
    pub role: Role,
    /// The ids of the tracks that hold its chapters' titles and pictures.
    pub chapter_ids: Vec<u32>,
    pub defaults: Defaults,
    /// Counted for every track, though gathered only for those that are kept.
    pub sample_count: u64,
    pub gathered: Gathered,
}

/// What becomes of a track.
pub(super) enum Role {
    Kept(Box<Kept>),
    /// It is left out, as holding this.
    Other(String),
    /// Audio or video that can't be copied. That refuses the file, unless it is empty or one picture.
    Refused {
        error: Error,
        still_image: bool,
    },
}

/// Audio or video that can be copied, or text that can be read.
pub(super) struct Kept {
    pub format: Format,
    pub entries: Vec<Entry>,
    pub language: Option<String>,
    pub enabled: bool,
    pub alternate_group: u16,
    pub elst: Option<Place>,
    stbl: Children,
    sizes: Option<Sizes>,
}

/// The fields of `tkhd` (ISO/IEC 14496-12, 8.3.2).
struct TrackHeader {
    id: u32,
    enabled: bool,
    alternate_group: u16,
    matrix: [i32; 9],
    display_size: [u32; 2],
}

impl Trak {
    pub fn read(source: &mut Source, place: Place, movie_matrix: [i32; 9]) -> Result<Self, Error> {
        let trak = source.children(place)?;
        let header = TrackHeader::read(source.body(trak.require(b"tkhd")?)?, movie_matrix)?;
        let mdia = source.children(trak.require(b"mdia")?)?;
        let mut hdlr = source.body(mdia.require(b"hdlr")?)?;
        hdlr.take(8)?;
        let handler: Kind = hdlr.array()?;
        let mut this = Self {
            id: header.id,
            name: format!("track {}", header.id),
            role: Role::Other(contents(handler)),
            chapter_ids: chapter_ids(source, &trak)?,
            defaults: Defaults::default(),
            sample_count: 0,
            gathered: Gathered::default(),
        };
        match &handler {
            b"vide" => this.read_media(source, &trak, &mdia, &header, Medium::Video)?,
            b"soun" => this.read_media(source, &trak, &mdia, &header, Medium::Audio)?,
            // Text that can't be read is no reason to refuse the picture and the sound.
            b"text" | b"sbtl" | b"subt" => match this.read_media(source, &trak, &mdia, &header, Medium::Text)
            {
                Err(error @ Error::Io(_)) => return Err(error),
                Ok(()) if this.entries().is_some() => {}
                _ => this.role = Role::Other(contents(handler)),
            },
            _ => {}
        }
        Ok(this)
    }

    fn read_media(
        &mut self,
        source: &mut Source,
        trak: &Children,
        mdia: &Children,
        header: &TrackHeader,
        medium: Medium,
    ) -> Result<(), Error> {
        self.name = format!("{medium} {}", self.name);
        let minf = source.children(mdia.require(b"minf")?)?;
        let stbl = source.children(minf.require(b"stbl")?)?;
        let sizes = Sizes::find(source, &stbl)?;
        self.sample_count = sizes.map_or(0, |sizes| sizes.count.into());
        let stsd = source.body(stbl.require(b"stsd")?)?.rest();
        let still_image = codec::is_still_image(stsd);
        let kept = codec::read_entries(stsd, medium, &self.name).and_then(|entries| {
            check_storage(source, &minf, sizes, medium, &self.name)?;
            let (timescale, language) = read_media_header(source.body(mdia.require(b"mdhd")?)?)?;
            let language = language::of_track(source, (trak, mdia), language, &entries[0].bytes)?;
            let edts = trak.get(b"edts").map(|edts| source.children(edts)).transpose()?;
            let elst = edts.and_then(|edts| edts.get(b"elst"));
            let format = header.format(&entries[0], timescale);
            let TrackHeader { enabled, alternate_group, .. } = *header;
            Ok(Kept { format, entries, language, enabled, alternate_group, elst, stbl, sizes })
        });
        self.role = match kept {
            Ok(kept) => Role::Kept(Box::new(kept)),
            Err(error @ (Error::Encrypted(_) | Error::Io(_))) => return Err(error),
            Err(error) => Role::Refused { error, still_image },
        };
        Ok(())
    }

    /// Whether it is text that can be read.
    pub fn is_text(&self) -> bool {
        matches!(&self.role, Role::Kept(kept) if kept.format.medium == Medium::Text)
    }

    /// Its sample entries, if it is kept.
    pub fn entries(&self) -> Option<&[Entry]> {
        match &self.role {
            Role::Kept(kept) => Some(&kept.entries),
            _ => None,
        }
    }

    /// Whether the samples counted so far show that the file must be refused.
    pub fn refuses_file(&self) -> bool {
        matches!(self.role, Role::Refused { still_image, .. } if self.sample_count > still_image.into())
    }

    /// Gathers the samples that the `moov` box lists.
    pub fn read_tables(&mut self, source: &mut Source, budget: &mut Budget) -> Result<(), Error> {
        if let Role::Kept(kept) = &self.role
            && let Some(sizes) = kept.sizes.filter(|sizes| sizes.count > 0)
        {
            self.gathered = tables::read(source, &kept.stbl, sizes, kept.entries.len(), budget)?;
        }
        Ok(())
    }
}

impl TrackHeader {
    fn read(mut tkhd: Fields, movie_matrix: [i32; 9]) -> Result<Self, Error> {
        let (version, flags) = tkhd.version_and_flags()?;
        skip_dates(&mut tkhd, version)?;
        let id = tkhd.u32()?;
        tkhd.take(4)?;
        tkhd.versioned(version)?;
        tkhd.take(10)?;
        let alternate_group = tkhd.u16()?;
        tkhd.take(4)?;
        let matrix = multiply(read_matrix(&mut tkhd)?, movie_matrix);
        Ok(Self {
            id,
            enabled: flags & 1 != 0,
            alternate_group,
            matrix,
            display_size: [tkhd.u32()?, tkhd.u32()?],
        })
    }

    fn format(&self, entry: &Entry, timescale: Timescale) -> Format {
        let (medium, picture, sound) = match entry.shape {
            Shape::Text => (Medium::Text, None, None),
            Shape::Sound(sound) => (Medium::Audio, None, Some(sound)),
            Shape::Picture { width, height } => {
                let (width, height) = (u32::from(width), u32::from(height));
                let display_size = if self.display_size.contains(&0) {
                    [width << 16, height << 16]
                } else {
                    self.display_size
                };
                (Medium::Video, Some(Picture { width, height, display_size, matrix: self.matrix }), None)
            }
        };
        Format { medium, codec: entry.codec.clone(), timescale, picture, sound, packing: entry.packing() }
    }
}

/// The timescale in `mvhd` or `mdhd`, which open alike. It leaves `fields` after the duration.
pub(super) fn read_timescale(fields: &mut Fields) -> Result<Option<Timescale>, Error> {
    let (version, _) = fields.version_and_flags()?;
    skip_dates(fields, version)?;
    let timescale = Timescale::new(fields.u32()?);
    fields.versioned(version)?;
    Ok(timescale)
}

/// A matrix of zeros, which some writers leave, changes nothing.
pub(super) fn read_matrix(fields: &mut Fields) -> Result<[i32; 9], Error> {
    let mut matrix = [0; 9];
    for value in &mut matrix {
        *value = fields.u32()? as i32;
    }
    Ok(if matrix == [0; 9] { Picture::UPRIGHT } else { matrix })
}

/// `first`, then `second`. The last column has 30 fractional bits and the others 16.
fn multiply(first: [i32; 9], second: [i32; 9]) -> [i32; 9] {
    std::array::from_fn(|cell| {
        let (row, column) = (cell / 3, cell % 3);
        let term =
            |k: usize| (i64::from(first[row * 3 + k]) * i64::from(second[k * 3 + column])) >> [16, 16, 30][k];
        (term(0) + term(1) + term(2)) as i32
    })
}

fn skip_dates(fields: &mut Fields, version: u8) -> Result<(), Error> {
    fields.take(if version == 1 { 16 } else { 8 }).map(drop)
}

fn read_media_header(mut mdhd: Fields) -> Result<(Timescale, Option<String>), Error> {
    let timescale = read_timescale(&mut mdhd)?.ok_or_else(|| damaged("a track's timescale is zero"))?;
    Ok((timescale, language::decode(mdhd.u16()?)))
}

fn chapter_ids(source: &mut Source, trak: &Children) -> Result<Vec<u32>, Error> {
    /// Real files list one track of titles, one of links and one of pictures.
    const IDS_MAX: usize = 16;
    let Some(tref) = trak.get(b"tref") else { return Ok(Vec::new()) };
    let Some(mut chap) = crate::boxes::find(source.body(tref)?.rest(), b"chap") else {
        return Ok(Vec::new());
    };
    Ok(std::iter::from_fn(|| chap.u32().ok()).take(IDS_MAX).collect())
}

/// Refuses tracks whose tables don't give whole packets within this file.
fn check_storage(
    source: &mut Source,
    minf: &Children,
    sizes: Option<Sizes>,
    medium: Medium,
    track: &str,
) -> Result<(), Error> {
    if medium == Medium::Audio && sizes.is_some_and(|sizes| sizes.uniform_bytes == 1) {
        return Err(Error::Unsupported(format!(
            "{track} is indexed in early QuickTime's way, not packet by packet; export the file again as MP4"
        )));
    }
    let Some(dinf) = minf.get(b"dinf") else { return Ok(()) };
    let Some(dref) = source.children(dinf)?.get(b"dref") else { return Ok(()) };
    let mut dref = source.body(dref)?;
    dref.take(8)?;
    // Some writers forget the "same file" flag, so a reference counts only if it also names a place.
    if children(dref.rest()).any(|(_, body)| body.len() > 5 && body[3] & 1 == 0) {
        return Err(Error::Unsupported(format!(
            "{track} keeps its media in another file; export a self-contained movie"
        )));
    }
    Ok(())
}

/// What a track with this handler holds.
fn contents(handler: Kind) -> String {
    match &handler {
        b"tmcd" => "timecode".into(),
        b"text" | b"sbtl" | b"subt" | b"subp" | b"clcp" => {
            "subtitles or captions in a format that is not read".into()
        }
        b"meta" => "timed metadata".into(),
        b"hint" => "streaming hints".into(),
        _ => format!("`{}` data", name(handler)),
    }
}
