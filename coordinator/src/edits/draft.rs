//! Applies a request's operations to timelines, and says what it must be told of frames on the way. Pure.

use std::collections::{HashMap, HashSet};

use ropewalk_api::edits::Cut;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::edit::{self, Frames, Probe, Reason, Recode, Strands};
use ropewalk_rope::{
    Format, Medium, Piece, Role, RopeId, RopeTime, Sound, StrandId, Timeline, Track, TrackId,
};

use super::request::{Step, invalid};

/// The most pieces in all tracks of a rope. A version is one record, and one entry in the log.
const PIECES_MAX: usize = 100_000;
/// How often one operation may ask about frames. It is usually once.
const ROUNDS_MAX: usize = 40;
/// Less than this is the rounding of a cut.
const LOSS_S_MIN: f64 = 0.1;

pub struct Draft {
    pub timeline: Timeline,
    pub cuts: Vec<Cut>,
    /// What must be encoded anew before the timeline plays.
    pub recodes: Vec<Recode>,
    dropped: Vec<TrackId>,
    /// A sentence for each track that has lost what the editor may have meant to keep.
    losses: Vec<String>,
    /// The rope that is edited, and then the others.
    inputs: Vec<(RopeId, Timeline)>,
    steps: std::iter::Peekable<std::vec::IntoIter<Step>>,
    formats: HashMap<StrandId, Format>,
    strands: Strands,
    rounds: usize,
}

impl Draft {
    pub fn new(
        inputs: Vec<(RopeId, Timeline)>,
        strands: Strands,
        formats: HashMap<StrandId, Format>,
        steps: Vec<Step>,
    ) -> Self {
        Self {
            timeline: inputs[0].1.clone(),
            cuts: Vec::new(),
            recodes: Vec::new(),
            dropped: Vec::new(),
            losses: Vec::new(),
            inputs,
            steps: steps.into_iter().peekable(),
            formats,
            strands,
            rounds: 0,
        }
    }

    /// Goes on as far as it can, and gives what it must know to go further: nothing once it is done.
    pub fn advance(&mut self, answers: Vec<Frames>) -> Result<Vec<Probe>, Problem> {
        answers.into_iter().for_each(|frames| self.strands.add_frames(frames));
        self.rounds += 1;
        while let Some(step) = self.steps.peek() {
            let source =
                self.inputs.iter().find(|(id, _)| Some(*id) == step.source()).unwrap_or(&self.inputs[0]);
            let edit = step.on(&self.timeline, &source.1);
            let edited = match edit::apply(&self.timeline, &edit, &self.strands) {
                Ok(edited) => edited,
                Err(error) => return needs(error, &step.prefix, self.rounds),
            };
            check_size(&edited.timeline, &step.prefix)?;
            self.cuts.extend(edited.cuts.iter().map(|cut| Cut {
                field: format!("{}{}", step.prefix, cut.field),
                requested_s: cut.asked.seconds(),
                at_s: cut.landed.seconds(),
            }));
            let replaces = matches!(edit.operation, edit::Operation::Replace { .. });
            self.losses.extend(
                self.timeline.tracks.iter().filter_map(|track| loss(track, &edited.timeline, replaces)),
            );
            self.dropped.extend(edited.dropped);
            (self.timeline, self.rounds) = (edited.timeline, 0);
            self.steps.next();
        }
        let inputs: Vec<_> = self.inputs.iter().map(|(_, timeline)| timeline).collect();
        match edit::recodes(&self.timeline, &inputs, &self.strands) {
            Ok(recodes) => self.recodes = recodes,
            Err(error) => return needs(error, "", self.rounds),
        }
        self.avoid_what_cannot_be_encoded().map(|()| Vec::new())
    }

    pub fn has_dropped_renditions(&self) -> bool {
        !self.dropped.is_empty()
    }

    /// A sentence for each thing that the editor might not expect.
    pub fn notes(&self, is_made_again: bool) -> Vec<String> {
        let converted = self.recodes.iter().filter(|recode| recode.reason == Reason::Format);
        let converted: Vec<_> = converted.collect();
        let mut notes = Vec::new();
        for track in &self.timeline.tracks {
            let own = || converted.iter().filter(|recode| recode.track == track.id);
            let seconds: f64 = own().map(|recode| (recode.time.end - recode.time.start).seconds()).sum();
            notes.extend(own().next().map(|Recode { format, .. }| {
                format!(
                    "Converted {seconds:.1} s of {} track {} to {}.",
                    track.medium, track.id.0, format.codec
                )
            }));
        }
        let remedy =
            if is_made_again { "; what the title needs is made again in the background" } else { "" };
        let dropped = |id: &TrackId| {
            format!("Left out track {}, a rendition for which the clip has nothing{remedy}.", id.0)
        };
        notes.extend(self.dropped.iter().map(dropped).chain(self.losses.iter().cloned()));
        notes
    }

    /// ffmpeg decodes more than it encodes. A track of such sound becomes plain AAC, which it does.
    fn avoid_what_cannot_be_encoded(&mut self) -> Result<(), Problem> {
        while let Some(stuck) = self.recodes.iter().find(|recode| !can_be_encoded(&recode.format)).cloned() {
            let (id, format) = (stuck.track, plain_aac(&stuck.format));
            if format.medium != Medium::Audio {
                let (field, remedy) = match stuck.reason {
                    Reason::Cut => ("exact", "cut on keyframes"),
                    Reason::Format => ("with.rope", "add only clips in the same format"),
                };
                let reason = format!("track {} is in {}, which cannot be encoded", id.0, stuck.format.codec);
                return Err(invalid(field, format!("{reason}; {remedy}")));
            }
            self.recodes.retain(|recode| recode.track != id);
            let mut clock = RopeTime::ZERO;
            for piece in self.timeline.tracks.iter().filter(|it| it.id == id).flat_map(|it| &it.pieces) {
                let time = clock..clock + piece.duration();
                clock = time.end;
                if let Piece::Interval(interval) = *piece
                    && !self.formats.get(&interval.strand).is_some_and(|own| edit::fits(&format, own))
                {
                    let mut recode = stuck.clone();
                    (recode.time, recode.intervals, recode.format) = (time, vec![interval], format.clone());
                    self.recodes.push(recode);
                }
            }
        }
        Ok(())
    }
}

/// A sentence if nothing of `track` is left `after` an edit, or a clip that `replaces` a stretch has nothing for it.
fn loss(track: &Track, after: &Timeline, replaces: bool) -> Option<String> {
    let kind = match track.role {
        Role::Main if track.rendition_of.is_none() => track.medium.to_string(),
        Role::Subtitles => "subtitle".into(),
        Role::Chapters => "chapter".into(),
        Role::Slides => "slide".into(),
        _ => return None,
    };
    let language = track.language.as_ref().map(|tag| format!(" ({tag})")).unwrap_or_default();
    let label = format!("{kind} track {}{language}", track.id.0);
    let Some(left) = after.tracks.iter().find(|other| other.id == track.id) else {
        return Some(format!("Left out {label}, of which nothing remains."));
    };
    let filled_s = |track: &Track| track.intervals().map(|it| it.duration.seconds()).sum::<f64>();
    let empty_s = |track: &Track| track.duration().seconds() - filled_s(track);
    let own: HashSet<_> = track.intervals().map(|it| it.strand).collect();
    let (lost_s, has_gained) =
        (filled_s(track) - filled_s(left), left.intervals().any(|it| !own.contains(&it.strand)));
    let is_lacking = !track.medium.is_continuous() || empty_s(left) > empty_s(track) + LOSS_S_MIN;
    (replaces && !has_gained && is_lacking && lost_s >= LOSS_S_MIN)
        .then(|| format!("Left out {lost_s:.1} s of {label}, for which the other title has nothing."))
}

/// In the nearest layout that AAC has a number for.
fn plain_aac(format: &Format) -> Format {
    let sound = format
        .sound
        .map(|it| Sound { channels: if it.channels == 7 { 6 } else { it.channels.min(8) }, ..it });
    Format { codec: "mp4a.40.2".into(), packing: 0, sound, ..format.clone() }
}

/// Not Dolby Vision, nor any AAC but the plain kind.
fn can_be_encoded(format: &Format) -> bool {
    match format.codec.split_once('.') {
        Some(("dvh1" | "dvhe", _)) => false,
        Some(("mp4a", kind)) => format.packing == 0 && matches!(kind, "40.2" | "40.34" | "69" | "6B"),
        _ => true,
    }
}

fn needs(error: edit::Error, prefix: &str, rounds: usize) -> Result<Vec<Probe>, Problem> {
    match error {
        edit::Error::Needs(probes) if rounds < ROUNDS_MAX && !probes.is_empty() => Ok(probes),
        edit::Error::Needs(_) => {
            Err(invalid(format!("{prefix}op"), "there is no keyframe near the cut; cut somewhere else"))
        }
        edit::Error::Invalid { field, reason } => {
            Err(invalid(format!("{prefix}{field}"), format!("it {reason}")))
        }
        edit::Error::UnknownStrand(id) => {
            Err(ProblemKind::Internal.because(format!("strand {id} is missing")))
        }
    }
}

fn check_size(timeline: &Timeline, prefix: &str) -> Result<(), Problem> {
    if timeline.tracks.iter().map(|track| track.pieces.len()).sum::<usize>() > PIECES_MAX {
        let reason = format!("it would give the title over {PIECES_MAX} pieces in all tracks; split it");
        return Err(invalid(format!("{prefix}op"), reason));
    }
    Ok(())
}
