//! Writes a stopped disk's strands as MP4, WebVTT and image files.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use ropewalk_media::mp4::{Mp4, Selection, Slice};
use ropewalk_media::original;
use ropewalk_media::text::{Cues, StoredText};
use ropewalk_rope::{Medium, Role, StrandId, Timeline, Track};
use serde::Serialize;

use super::several::Found;
use super::strand::StrandFile;
use super::tracks::{self, Strands};
use super::{Error, Fault, StoppedDisk};
use crate::StartError;

/// What an export made.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct ExportReport {
    /// The files. Those of one upload have names that start alike.
    pub files: Vec<ExportedFile>,
    /// What was damaged, and so is missing from them.
    pub faults: Vec<Fault>,
}

/// A file that an export made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct ExportedFile {
    /// Its name in the output directory.
    pub name: String,
    /// The strands that it was made of.
    pub strands: Vec<StrandId>,
}

/// Why one file was not made.
enum Failure {
    /// The export goes on.
    Source(String),
    /// The next file would fail too.
    Output(io::Error),
}

fn source(error: impl ToString) -> Failure {
    Failure::Source(error.to_string())
}

/// Takes a file's bytes in order.
type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), Failure>;

impl StoppedDisk {
    /// Fills `directory`, which must be new or empty, calling `advance` for each strand.
    pub fn export(&self, directory: &Path, advance: &dyn Fn()) -> Result<ExportReport, Error> {
        self.export_with(&[], directory, advance)
    }

    /// The same for its strands and those of `others` together. A striped one needs as many of its disks as it
    /// has units of data.
    pub fn export_with(
        &self,
        others: &[Self],
        directory: &Path,
        advance: &dyn Fn(),
    ) -> Result<ExportReport, Error> {
        let entries = fs::create_dir_all(directory).and_then(|()| fs::read_dir(directory));
        if entries.map_err(StartError::io(directory))?.next().is_some() {
            return Err(Error::NotEmpty(directory.into()));
        }
        let disks = || [self].into_iter().chain(others);
        let (found, faults) =
            (Found::on(disks()), disks().filter_map(|disk| disk.marker.clone().err()).collect());
        let report = ExportReport { files: Vec::new(), faults };
        let mut export = Export { directory, report };
        for family in found.strands().chunk_by(tracks::are_related) {
            let examined = family.iter().filter_map(|&id| found.examine(id, &mut export.report.faults));
            let strands = examined.map(|strand| (strand.id(), strand)).collect();
            export.family(family, &strands)?;
            family.iter().flat_map(|&id| 0..found.file_count(id)).for_each(|_| advance());
        }
        File::open(directory).and_then(|it| it.sync_all()).map_err(StartError::io(directory))?;
        Ok(export.report)
    }
}

struct Export<'a> {
    directory: &'a Path,
    report: ExportReport,
}

impl Export<'_> {
    fn family(&mut self, family: &[StrandId], strands: &Strands) -> Result<(), Error> {
        let (stem, mut together) = (family[0], tracks::rebuild(family, strands));
        together.retain(|track| track.medium.is_continuous() && track.intervals().next().is_some());
        let mut apart: Vec<_> = together.extract_if(.., |track| track.rendition_of.is_some()).collect();
        if !together.is_empty()
            && !self.mp4(format!("{stem}.mp4"), together.clone(), strands)?
            && together.len() > 1
        {
            // One track's fault must not cost the others.
            apart.extend(together);
        }
        for track in apart {
            self.mp4(format!("{stem}.track-{}.mp4", track.id.0), vec![track], strands)?;
        }
        for (place, strand) in strands.values().enumerate() {
            let origin = &strand.index.description.origin;
            let stem = format!("{stem}.{}-{}", label(origin), place + 1);
            match origin.medium {
                Medium::Image if strand.is_remainder() => {
                    let name = format!("{}.original", family[0]);
                    self.file(name, vec![strand.id()], |sink| write_original(strand, strands, sink))?;
                }
                Medium::Image => self.images(&stem, strand)?,
                Medium::Text => {
                    self.file(format!("{stem}.vtt"), vec![strand.id()], |sink| write_text(strand, sink))?;
                }
                _ if origin.pieces.is_empty() => {
                    self.mp4(format!("{stem}.mp4"), vec![tracks::gathered(strand)], strands)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn mp4(&mut self, name: String, mut tracks: Vec<Track>, strands: &Strands) -> Result<bool, Error> {
        tracks.iter_mut().for_each(|track| track.rendition_of = None);
        let timeline = Timeline { tracks };
        self.file(name, Vec::from_iter(timeline.strands()), |sink| write_mp4(&timeline, strands, sink))
    }

    /// Each block is one image file.
    fn images(&mut self, stem: &str, strand: &StrandFile) -> Result<(), Error> {
        let extension = if strand.index.description.format.codec == "png" { "png" } else { "jpg" };
        for number in (0..strand.index.blocks.len()).filter(|number| !strand.damaged.contains(number)) {
            let name = match strand.index.blocks.len() {
                1 => format!("{stem}.{extension}"),
                _ => format!("{stem}-{}.{extension}", number + 1),
            };
            self.file(name, vec![strand.id()], |sink| sink(&strand.block(number).map_err(source)?))?;
        }
        Ok(())
    }

    /// Makes a file that is whole, or none. Says which.
    fn file(
        &mut self,
        name: String,
        strands: Vec<StrandId>,
        fill: impl FnOnce(Sink<'_>) -> Result<(), Failure>,
    ) -> Result<bool, Error> {
        let (path, draft) = (self.directory.join(&name), self.directory.join(format!("{name}.part")));
        let write = || {
            let mut file = BufWriter::new(File::create_new(&draft).map_err(Failure::Output)?);
            fill(&mut |bytes| file.write_all(bytes).map_err(Failure::Output))?;
            let synced = file.flush().and_then(|()| file.get_ref().sync_all());
            synced.and_then(|()| fs::rename(&draft, &path)).map_err(Failure::Output)
        };
        match write().inspect_err(|_| drop(fs::remove_file(&draft))) {
            Ok(()) => {
                self.report.files.push(ExportedFile { name, strands });
                Ok(true)
            }
            Err(Failure::Source(cause)) => {
                let fault = |&first| Fault::of(first, format!("{name} could not be made: {cause}"));
                self.report.faults.extend(strands.first().map(fault));
                Ok(false)
            }
            Err(Failure::Output(error)) => Err(StartError::Io(path, error).into()),
        }
    }
}

/// A word for a file's name, such as `subtitles-en`.
fn label(track: &Track) -> String {
    let kind = match track.role {
        Role::Main => format!("{:?}", track.medium),
        role => format!("{role:?}"),
    };
    let language = track
        .language
        .iter()
        .filter(|code| code.len() < 40 && code.chars().all(|c| c.is_ascii_alphanumeric() || c == '-'));
    language.fold(kind.to_lowercase(), |kind, code| format!("{kind}-{code}"))
}

fn write_original(remainder: &StrandFile, strands: &Strands, sink: Sink<'_>) -> Result<(), Failure> {
    struct Output<'a>(Sink<'a>, Option<Failure>);
    impl Write for Output<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.1 = self.0(bytes).err();
            if self.1.is_none() { Ok(bytes.len()) } else { Err(io::ErrorKind::Other.into()) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut places = HashMap::<_, (usize, io::Cursor<Vec<u8>>)>::new();
    let read = |id, mut buffer: &mut [u8]| {
        let strand = strands.get(&id).ok_or_else(|| io::Error::other(format!("strand {id} is missing")))?;
        let (next, block) = places.entry(id).or_default();
        loop {
            let count = block.read(buffer)?;
            buffer = &mut buffer[count..];
            if buffer.is_empty() {
                return Ok(());
            }
            if *next == strand.index.blocks.len() || strand.damaged.contains(next) {
                return Err(io::Error::other(format!("strand {id} is damaged")));
            }
            (*next, *block) = (*next + 1, io::Cursor::new(strand.block(*next)?));
        }
    };
    let mut output = Output(sink, None);
    original::restore(remainder.id(), read, &mut output).map_err(|error| output.1.unwrap_or(source(error)))
}

fn write_text(strand: &StrandFile, sink: Sink<'_>) -> Result<(), Failure> {
    if !strand.damaged.is_empty() {
        return Err(source("its text is damaged"));
    }
    let blocks = (0..strand.index.blocks.len()).map(|number| strand.block(number));
    let blocks = blocks.collect::<io::Result<Vec<_>>>().map_err(source)?.concat();
    let stored = StoredText { index: &strand.index, sample_tables: &strand.tables, blocks: &blocks };
    let cues = Cues::of_track(&strand.index.description.origin, &[stored], &Selection::default());
    sink(cues.map_err(source)?.to_webvtt().as_bytes())
}

fn write_mp4(timeline: &Timeline, strands: &Strands, sink: Sink<'_>) -> Result<(), Failure> {
    let indexes: Vec<_> = strands.values().map(|strand| strand.index.clone()).collect();
    let mp4 = Mp4::plan(timeline, &indexes, &Selection::default()).map_err(source)?;
    sink(&mp4.header(&|id, blocks| strands.get(&id)?.tables_of(blocks)).map_err(source)?)?;
    for chunk in (0..mp4.chunk_count()).map(|number| mp4.chunk(number)) {
        let lane = &mp4.lanes()[chunk.lane];
        let (run, block) = lane.locate(chunk.block);
        let strand = &strands[&run.strand.description.id];
        let stored = strand.block(block).map_err(source)?;
        let tables = strand.tables_of(lane.tables_for(chunk.block)).unwrap_or_default();
        let byte_at = |at: usize| stored.get(at).copied().unwrap_or(0);
        for slice in lane.render(chunk.block, tables, &byte_at).map_err(source)? {
            match slice {
                Slice::Generated(bytes) => sink(&bytes)?,
                Slice::Stored(range) => sink(&stored[range])?,
            }
        }
    }
    Ok(())
}
