//! The `moov` box as a whole: which tracks are kept, and how they line up.

use std::collections::BTreeSet;

use ropewalk_rope::Role::{Chapters, Subtitles};
use ropewalk_rope::strand::Sample;
use ropewalk_rope::{Format, Medium, RopeTime, TRACKS_MAX, Timescale};

use super::edits::EditList;
use super::fragments::Defaults;
use super::samples::Budget;
use super::source::{Place, Source};
use super::trak::{Kept, Role, Trak, read_matrix, read_timescale};
use super::{Movie, SourceTrack, text};
use crate::error::{Error, damaged};
use crate::limits::TEXT_BYTES_MAX;
use crate::text::TextTrack;

/// Tracks of every kind, kept or not.
const TRAKS_MAX: usize = 4 * TRACKS_MAX;

/// A movie while the file is being read.
pub(super) struct Moov {
    pub traks: Vec<Trak>,
    pub fragmented: bool,
    timescale: Option<Timescale>,
    /// One for each of `traks`, once the tables are read.
    pub edit_lists: Vec<EditList>,
    /// The body of the `chpl` box, or nothing.
    nero_chapters: Vec<u8>,
}

impl Moov {
    /// Reads everything but the tables, so that a refusal comes before the costly part.
    pub fn read(source: &mut Source, place: Place) -> Result<Self, Error> {
        let moov = source.children(place)?;
        if moov.get(b"cmov").is_some() {
            return Err(Error::Unsupported("the file's index is compressed; export it again as MP4".into()));
        }
        if moov.all(b"trak").count() > TRAKS_MAX {
            return Err(Error::TooLarge(format!("it has over {TRAKS_MAX} tracks")));
        }
        let mut mvhd = source.body(moov.require(b"mvhd")?)?;
        let timescale = read_timescale(&mut mvhd)?;
        mvhd.take(16)?;
        let matrix = read_matrix(&mut mvhd)?;
        let traks =
            moov.all(b"trak").map(|trak| Trak::read(source, trak, matrix)).collect::<Result<_, _>>()?;
        let nero_chapters = match moov.get(b"udta").map(|udta| read_nero_chapters(source, udta)) {
            Some(Err(error @ Error::Io(_))) => return Err(error),
            found => found.and_then(Result::ok).unwrap_or_default(),
        };
        let mut this = Self { traks, fragmented: false, timescale, edit_lists: Vec::new(), nero_chapters };
        if let Some(mvex) = moov.get(b"mvex") {
            this.read_extends(source, mvex)?;
        }
        this.leave_out_chapter_pictures();
        this.check_tracks()?;
        Ok(this)
    }

    /// How many samples the kept tracks claim.
    pub fn kept_sample_count(&self) -> u64 {
        self.traks.iter().filter(|trak| trak.entries().is_some()).map(|trak| trak.sample_count).sum()
    }

    pub fn read_tables(&mut self, source: &mut Source, budget: &mut Budget) -> Result<(), Error> {
        for trak in &mut self.traks {
            let before = *budget;
            let edit_list = trak.read_tables(source, budget).and_then(|()| match &trak.role {
                Role::Kept(kept) => EditList::read(source, kept.elst, self.timescale),
                _ => Ok(EditList::default()),
            });
            self.edit_lists.push(match edit_list {
                Err(error) if trak.is_text() && !matches!(error, Error::Io(_)) => {
                    (trak.role, *budget) = (Role::Other("damaged text".into()), before);
                    EditList::default()
                }
                other => other?,
            });
        }
        Ok(())
    }

    /// Turns the gathered samples into tracks on one timeline that starts at zero.
    pub fn finish(mut self, source: &mut Source) -> Result<Movie, Error> {
        self.check_tracks()?;
        let (mut kept_tracks, mut left_out) = (Vec::new(), Vec::new());
        let chapter_ids: Vec<u32> = self.traks.iter().flat_map(|trak| trak.chapter_ids.clone()).collect();
        let all = std::mem::take(&mut self.traks).into_iter().zip(std::mem::take(&mut self.edit_lists));
        let (text_traks, others): (Vec<_>, Vec<_>) = all.partition(|(trak, _)| trak.is_text());
        for (mut trak, edit_list) in others {
            let mut leave_out = |reason: &str| left_out.push(format!("Left out {}: {reason}.", trak.name));
            match trak.role {
                Role::Other(contents) => leave_out(&format!("it holds {contents}")),
                _ if trak.sample_count == 0 => leave_out("it is empty"),
                Role::Refused { .. } => leave_out("it holds cover art"),
                Role::Kept(kept) => {
                    repair(&mut trak.gathered.samples, &kept.format);
                    match edit_list.apply(&mut trak.gathered, kept.format.timescale, self.fragmented)? {
                        None => leave_out("its edit list shows none of it"),
                        Some(presentation) => {
                            if edit_list.changes_speed() {
                                left_out.push(format!("Left out the speed changes of {}.", trak.name));
                            }
                            kept_tracks.push((kept, trak.gathered, presentation));
                        }
                    }
                }
            }
        }
        let Some(origin) = kept_tracks.iter().map(|(.., presentation)| presentation.start).min() else {
            return Err(Error::Unsupported("the file holds no video or audio; upload one that does".into()));
        };
        if kept_tracks.len() > TRACKS_MAX {
            return Err(Error::TooLarge(format!("it has over {TRACKS_MAX} video and audio tracks")));
        }
        let defaults = choose_defaults(&kept_tracks.iter().map(|(kept, ..)| &**kept).collect::<Vec<_>>());
        let tracks =
            kept_tracks.into_iter().zip(defaults).map(|((kept, mut gathered, presentation), default)| {
                gathered.samples.shrink_to_fit();
                gathered.runs.shrink_to_fit();
                Ok(SourceTrack {
                    edits: presentation.edits_from(origin)?,
                    format: kept.format,
                    sample_entries: kept.entries.into_iter().map(|entry| entry.bytes).collect(),
                    samples: gathered.samples,
                    runs: gathered.runs,
                    language: kept.language,
                    default,
                })
            });
        let mut movie = Movie { tracks: tracks.collect::<Result<_, Error>>()?, text: Vec::new(), left_out };
        self.add_text(source, text_traks, &chapter_ids, origin, &mut movie)?;
        Ok(movie)
    }

    /// Adds subtitles, and the first list of chapters. The timeline starts at the file's `origin`.
    fn add_text(
        &self,
        source: &mut Source,
        mut traks: Vec<(Trak, EditList)>,
        chapter_ids: &[u32],
        origin: i128,
        movie: &mut Movie,
    ) -> Result<(), Error> {
        let on_timeline =
            |time: i128| RopeTime((time - origin).clamp(i64::MIN.into(), i64::MAX.into()) as i64);
        let ends = movie.tracks.iter().map(|track| track.edits.iter().map(|edit| edit.duration).sum());
        let end = ends.max().unwrap_or_default();
        let has_room = |movie: &Movie| movie.tracks.len() + movie.text.len() < TRACKS_MAX;
        let has_chapters = |movie: &Movie| movie.text.iter().any(|track| track.role == Chapters);
        let mut allowance_bytes = TEXT_BYTES_MAX;
        traks.sort_by_key(|(trak, _)| chapter_ids.iter().position(|&id| id == trak.id));
        for (mut trak, edit_list) in traks {
            let Role::Kept(kept) = trak.role else { continue };
            let role = if chapter_ids.contains(&trak.id) { Chapters } else { Subtitles };
            let shown = (!trak.gathered.samples.is_empty())
                .then(|| edit_list.apply(&mut trak.gathered, kept.format.timescale, self.fragmented));
            let reason = match shown {
                None | Some(Ok(None)) => "it is empty",
                Some(Err(_)) => "its times are damaged",
                _ if role == Chapters && has_chapters(movie) => {
                    "it holds links or further titles for chapters"
                }
                _ if !has_room(movie) => "the file has too many tracks",
                Some(Ok(Some(shown))) => {
                    let (track, time) = ((&*kept, &trak.gathered), on_timeline(shown.start)..end);
                    match text::read_cues(source, track, &shown.edits, time, &mut allowance_bytes)? {
                        None => "it has too much text",
                        Some(cues) if cues.cues.is_empty() => "it is empty",
                        Some(cues) => {
                            // Writers enable the first subtitle track whether or not it is meant to show.
                            let language = kept.language;
                            movie.text.push(TextTrack { role, language, name: None, default: false, cues });
                            continue;
                        }
                    }
                }
            };
            movie.left_out.push(format!("Left out {}: {reason}.", trak.name));
        }
        if has_room(movie) && !has_chapters(movie) {
            movie.text.extend(text::nero_chapters(&self.nero_chapters, on_timeline(0), end));
        }
        Ok(())
    }

    fn read_extends(&mut self, source: &mut Source, mvex: Place) -> Result<(), Error> {
        self.fragmented = true;
        if self.traks.iter().map(|trak| trak.id).collect::<BTreeSet<_>>().len() < self.traks.len() {
            return Err(damaged("two tracks have the same id"));
        }
        for trex in source.children(mvex)?.all(b"trex") {
            let (id, defaults) = Defaults::read(source.body(trex)?)?;
            if let Some(trak) = self.traks.iter_mut().find(|trak| trak.id == id) {
                trak.defaults = defaults;
            }
        }
        Ok(())
    }

    /// Podcasts keep their chapters' pictures in a video track that nobody is meant to watch.
    fn leave_out_chapter_pictures(&mut self) {
        let ids: BTreeSet<u32> = self.traks.iter().flat_map(|trak| trak.chapter_ids.clone()).collect();
        for trak in &mut self.traks {
            if ids.contains(&trak.id) && matches!(trak.role, Role::Refused { still_image: true, .. }) {
                trak.role = Role::Other("cover art".into());
            }
        }
    }

    fn check_tracks(&mut self) -> Result<(), Error> {
        let refusing = self.traks.iter().position(Trak::refuses_file);
        match refusing.map(|number| self.traks.remove(number).role) {
            Some(Role::Refused { error, .. }) => Err(error),
            _ => Ok(()),
        }
    }
}

fn read_nero_chapters(source: &mut Source, udta: Place) -> Result<Vec<u8>, Error> {
    let chpl = source.children(udta)?.require(b"chpl")?;
    Ok(source.body(chpl)?.rest().to_vec())
}

/// Mends what writers commonly get wrong and players overlook.
fn repair(samples: &mut [Sample], format: &Format) {
    // Only xHE-AAC has audio packets at which decoding can't start; other tracks that say so are mistaken.
    if format.medium == Medium::Audio && format.codec != "mp4a.40.42" {
        samples.iter_mut().for_each(|sample| sample.keyframe = true);
    }
    if !samples.iter().any(|sample| sample.keyframe) {
        samples[0].keyframe = true;
    }
    // A last frame that lasts no time would fall outside the track's edit.
    match samples {
        [.., before, last] if last.duration == 0 => last.duration = before.duration.max(1),
        [only] => only.duration = only.duration.max(1),
        _ => {}
    }
}

/// A track plays unasked if it is the first enabled one of its alternate group. So does the first of a
/// medium in which none is enabled.
fn choose_defaults(tracks: &[&Kept]) -> Vec<bool> {
    let is_default = |(number, track): (usize, &&Kept)| {
        let alike = |other: &&&Kept| other.format.medium == track.format.medium;
        let mut earlier = tracks[..number].iter().filter(alike);
        if track.enabled {
            let group = track.alternate_group;
            group == 0 || !earlier.any(|other| other.enabled && other.alternate_group == group)
        } else {
            earlier.next().is_none() && !tracks.iter().filter(alike).any(|other| other.enabled)
        }
    };
    tracks.iter().enumerate().map(is_default).collect()
}
