//! Text and images, which are small enough to be stored from memory.

use ropewalk_api::internal::Ingested;
use ropewalk_api::internal::original::{IngestedFile, Keep};
use ropewalk_api::{ProblemKind, SubtitleOptions};
use ropewalk_media::ReadAt;
use ropewalk_media::convert::{Chapter, Extras, IMAGE_BYTES_MAX, ImageTrack, Subtitles};
use ropewalk_media::limits::SUBTITLE_FILE_BYTES_MAX;
use ropewalk_media::text::{self, Cue, Cues, TextStrand, TextTrack};
use ropewalk_rope::strand::{Builder, StrandIndex};
use ropewalk_rope::{Role, RopeTime, TRACKS_MAX, Timeline};

use super::memory::{Claim, UNCOUNTED_BYTES};
use super::source::{Arriving, Spool};
use super::{Failure, Job};
use crate::convert::problems::text_problem;
use crate::store::strand_writer::{WholeStrand, store_whole};

const UNSPOOLED_BYTES_MAX: usize = 512 << 10;

impl Job {
    /// Stores a title's text and images after its `strands`. Any that is faulty is only noted.
    pub(crate) fn add_extras(
        &self,
        mut strands: Vec<StrandIndex>,
        text: Vec<TextTrack>,
        extras: Extras,
        mut left_out: Vec<String>,
    ) -> Result<Ingested, Failure> {
        let (converted, losses) = extras.changes_and_losses();
        left_out.extend(losses);
        if extras.poster.is_some() && extras.sprite.is_none() {
            // It has become the poster.
            left_out.retain(|note| !note.ends_with("it holds cover art."));
        }
        let duration = strands.iter().map(|it| it.description.origin.duration()).max().unwrap_or_default();
        let images =
            (extras.poster.map(ImageTrack::poster).into_iter()).chain(extras.sprite.map(ImageTrack::sprite));

        let (mut small, mut is_full) = (Vec::new(), false);
        let mut add_text = |track: Result<TextTrack, text::Error>| {
            let number = strands.len() + small.len();
            if number >= TRACKS_MAX {
                is_full = true;
                return Ok(());
            }
            match track.map_or_else(|error| Ok(Err(error)), |track| self.text_strand(&track, number))? {
                Ok((strand, _claim)) => {
                    small.push(strand);
                    // Only what is small waits for the rest, past the end of its claim.
                    if small.iter().map(|strand| strand.1.len() as u64).sum::<u64>() > UNCOUNTED_BYTES {
                        strands.extend(store_whole(&self.disk, std::mem::take(&mut small))?);
                    }
                }
                Err(error) => left_out.push(format!("Left out a track of text: {error}.")),
            }
            Ok::<_, Failure>(())
        };
        text.into_iter().map(Ok).try_for_each(&mut add_text)?;
        // Only a conversion has these, and it has no other claim for reading.
        for subtitles in extras.subtitles {
            let _claim =
                self.claim(&self.memory.reading, text::parsing_bytes(subtitles.webvtt.len() as u64))?;
            add_text(subtitle_track(subtitles))?;
        }
        chapter_track(extras.chapters).map(Ok).into_iter().try_for_each(add_text)?;
        for track in images {
            let number = strands.len() + small.len();
            if number >= TRACKS_MAX {
                is_full = true;
                break;
            }
            let (strand, id) = self.ids(number);
            match track.to_strand(strand, id, duration) {
                Ok(strand) => small.push(strand),
                Err(error) => left_out.push(format!("Left out an image: {error}.")),
            }
        }
        if is_full {
            left_out.push(format!("Left out some text or images: a title has at most {TRACKS_MAX} tracks."));
        }
        self.check_cancelled()?;
        strands.extend(store_whole(&self.disk, small)?);
        Ok(Ingested { converted, left_out, ..ingested(strands) })
    }

    pub(crate) fn take_subtitles(
        &self,
        body: Arriving,
        options: &SubtitleOptions,
    ) -> Result<IngestedFile, Failure> {
        let (file, _reading) =
            self.read_whole(body, (SUBTITLE_FILE_BYTES_MAX, "a subtitle file"), text::parsing_bytes)?;
        let parsed = text::parse_in_language(&file, options.encoding.as_deref(), options.language.as_deref())
            .map_err(text_problem)?;
        let file = if self.keep == Keep::Nothing {
            drop(file);
            Vec::new()
        } else {
            file
        };
        let track = TextTrack {
            role: Role::Subtitles,
            language: options.language.clone(),
            name: options.name.clone(),
            default: options.default.unwrap_or(false),
            cues: parsed.cues,
        };
        let (strand, _building) = self.text_strand(&track, 0)?.map_err(text_problem)?;
        let strands = store_whole(&self.disk, vec![strand])?;
        let (converted, left_out) = Extras { notes: parsed.notes, ..Extras::default() }.changes_and_losses();
        self.keep_small(file, Ingested { converted, left_out, ..ingested(strands) })
    }

    pub(crate) fn take_image(&self, body: Arriving, role: Role) -> Result<IngestedFile, Failure> {
        // The file, the strand's copy of it, and the one to keep.
        let (file, _claim) = self.read_whole(body, (IMAGE_BYTES_MAX, "an image"), |bytes| 3 * bytes)?;
        let kept = if self.keep == Keep::Nothing { Vec::new() } else { file.clone() };
        let (track, (strand, id)) = (ImageTrack::still(role, file), self.ids(0));
        let strands = store_whole(&self.disk, vec![track.to_strand(strand, id, RopeTime(i64::MAX))?])?;
        self.keep_small(kept, ingested(strands))
    }

    /// Waits for the memory, unless the text is refused.
    fn text_strand(
        &self,
        track: &TextTrack,
        number: usize,
    ) -> Result<Result<(WholeStrand, Claim<'_>), text::Error>, Failure> {
        let claim = match track.building_bytes() {
            Ok(bytes) => self.claim(&self.memory.building, bytes)?,
            Err(error) => return Ok(Err(error)),
        };
        let (strand, id) = self.ids(number);
        Ok(track.to_strand(strand, id).map(|TextStrand { description, samples, bytes }| {
            ((Builder::new(description, &samples, text::GRANULARITY), bytes), claim)
        }))
    }

    /// The file, and the memory that `cost` says its size calls for.
    ///
    /// A larger one waits on the disk, so that neither a slow client nor a queue holds memory.
    pub(super) fn read_whole(
        &self,
        mut body: Arriving,
        (bytes_max, what): (usize, &str),
        cost: fn(u64) -> u64,
    ) -> Result<(Vec<u8>, Claim<'_>), Failure> {
        let too_large = ProblemKind::TooLarge.because(format!("{what} has at most {} MiB", bytes_max >> 20));
        if self.request.size_bytes.is_some_and(|size| size > bytes_max as u64) {
            return Err(too_large.into());
        }
        body.limit(bytes_max as u64, too_large);
        let reading = &self.memory.reading;
        if body.peek(UNSPOOLED_BYTES_MAX + 1)?.len() <= UNSPOOLED_BYTES_MAX {
            let file = body.next()?.map(Vec::from).unwrap_or_default();
            let claim = self.claim(reading, cost(file.len() as u64))?;
            return Ok((file, claim));
        }
        let mut spool = Spool::fill(self, &mut body, reading.nothing())?;
        let claim = self.claim(reading, cost(spool.size_bytes()))?;
        let (mut file, step_bytes) = (vec![0; spool.size_bytes() as usize], self.buffer_bytes());
        for (number, part) in file.chunks_mut(step_bytes).enumerate() {
            spool.read_exact_at(part, (number * step_bytes) as u64)?;
        }
        Ok((file, claim))
    }
}

pub(crate) fn ingested(strands: Vec<StrandIndex>) -> Ingested {
    Ingested {
        strands: strands.iter().map(StrandIndex::info).collect(),
        timeline: Timeline { tracks: strands.into_iter().map(|index| index.description.origin).collect() },
        converted: Vec::new(),
        left_out: Vec::new(),
    }
}

fn subtitle_track(
    Subtitles { webvtt, language, name, default }: Subtitles,
) -> Result<TextTrack, text::Error> {
    let cues = text::parse(&webvtt, Some("utf-8"))?.cues;
    Ok(TextTrack { role: Role::Subtitles, language, name, default, cues })
}

fn chapter_track(chapters: Vec<Chapter>) -> Option<TextTrack> {
    let cues: Vec<_> = chapters.iter().map(|it| Cue::plain(it.start..it.end, &it.title)).collect();
    let cues = Some(Cues { cues, ..Cues::default() }).filter(|it| !it.cues.is_empty())?;
    Some(TextTrack { role: Role::Chapters, language: None, name: None, default: false, cues })
}
