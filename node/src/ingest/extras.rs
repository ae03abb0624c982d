//! Text and images, which are small enough to be stored from memory.

use ropewalk_api::internal::Ingested;
use ropewalk_api::{ProblemKind, SubtitleOptions};
use ropewalk_media::convert::{Chapter, Extras, IMAGE_BYTES_MAX, ImageTrack, Subtitles};
use ropewalk_media::limits::SUBTITLE_FILE_BYTES_MAX;
use ropewalk_media::text::{self, Cue, Cues, TextStrand, TextTrack};
use ropewalk_rope::strand::{Builder, StrandIndex};
use ropewalk_rope::{Role, RopeTime, TRACKS_MAX, Timeline};

use super::source::Arriving;
use super::{Failure, Job};
use crate::convert::problems::text_problem;
use crate::store::strand_writer::store_whole;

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
        let text = (text.into_iter().map(Ok))
            .chain(extras.subtitles.into_iter().map(subtitle_track))
            .chain(chapter_track(extras.chapters).map(Ok));
        let images =
            (extras.poster.map(ImageTrack::poster).into_iter()).chain(extras.sprite.map(ImageTrack::sprite));

        let mut small = Vec::new();
        for track in text {
            match track.and_then(|track| self.text_strand(&track, strands.len() + small.len())) {
                Ok(strand) => small.push(strand),
                Err(error) => left_out.push(format!("Left out a track of text: {error}.")),
            }
        }
        for track in images {
            let (strand, id) = self.ids(strands.len() + small.len());
            match track.to_strand(strand, id, duration) {
                Ok(strand) => small.push(strand),
                Err(error) => left_out.push(format!("Left out an image: {error}.")),
            }
        }
        if strands.len() + small.len() > TRACKS_MAX {
            small.truncate(TRACKS_MAX - strands.len());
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
    ) -> Result<Ingested, Failure> {
        let file = self.read_whole(body, SUBTITLE_FILE_BYTES_MAX, "a subtitle file")?;
        let parsed = text::parse(&file, options.encoding.as_deref()).map_err(text_problem)?;
        let track = TextTrack {
            role: Role::Subtitles,
            language: options.language.clone(),
            name: options.name.clone(),
            default: options.default.unwrap_or(false),
            cues: parsed.cues,
        };
        let strands = store_whole(&self.disk, vec![self.text_strand(&track, 0).map_err(text_problem)?])?;
        let (converted, left_out) = Extras { notes: parsed.notes, ..Extras::default() }.changes_and_losses();
        Ok(Ingested { converted, left_out, ..ingested(strands) })
    }

    pub(crate) fn take_image(&self, body: Arriving, role: Role) -> Result<Ingested, Failure> {
        let track = ImageTrack::still(role, self.read_whole(body, IMAGE_BYTES_MAX, "an image")?);
        let (strand, id) = self.ids(0);
        Ok(ingested(store_whole(&self.disk, vec![track.to_strand(strand, id, RopeTime(i64::MAX))?])?))
    }

    fn text_strand(&self, track: &TextTrack, number: usize) -> Result<(Builder, Vec<u8>), text::Error> {
        let (strand, id) = self.ids(number);
        let TextStrand { description, samples, bytes } = track.to_strand(strand, id)?;
        Ok((Builder::new(description, &samples, text::GRANULARITY), bytes))
    }

    fn read_whole(&self, mut body: Arriving, bytes_max: usize, what: &str) -> Result<Vec<u8>, Failure> {
        let announced = self.request.size_bytes.is_some_and(|size| size > bytes_max as u64);
        if announced || body.peek(bytes_max + 1)?.len() > bytes_max {
            return Err(ProblemKind::TooLarge
                .because(format!("{what} has at most {} MiB", bytes_max >> 20))
                .into());
        }
        Ok(body.next()?.map(Vec::from).unwrap_or_default())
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
