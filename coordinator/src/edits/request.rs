//! Checks an edit as it was sent, and names the field that is wrong. Pure.

use std::collections::BTreeSet;
use std::fmt::Display;

use ropewalk_api::edits::{Edit, OPERATIONS_MAX, Operation, OperationKind};
use ropewalk_api::{Problem, ProblemKind, random_id};
use ropewalk_rope::edit::{self, Clip};
use ropewalk_rope::{Medium, RopeId, RopeTime, Timeline, TrackId};

/// The most other ropes that one request uses.
const SOURCES_MAX: usize = 200;

/// An edit whose shape is right. Whether its times fit the ropes is found when it is applied.
#[derive(Debug, Clone)]
pub struct Request {
    pub rope: RopeId,
    pub steps: Vec<Step>,
    /// The id of the result, if that is a new rope.
    pub new_rope: Option<RopeId>,
    pub title: Option<String>,
    pub public: Option<bool>,
    pub dry_run: bool,
    pub if_match: IfMatch,
}

/// The versions that a rope must be at; `None` for any.
#[derive(Debug, Clone, Default)]
pub struct IfMatch(pub Option<Vec<u64>>);

/// One operation.
#[derive(Debug, Clone)]
pub struct Step {
    /// What goes before the name of one of its fields.
    pub prefix: String,
    kind: OperationKind,
    /// For `insert`, the start is where.
    times: Times,
    with: Option<(RopeId, Times)>,
    media: Vec<Medium>,
    tracks: Vec<TrackId>,
    exact: bool,
}

type Times = (Option<RopeTime>, Option<RopeTime>);

pub fn invalid(field: impl Display, reason: impl Display) -> Problem {
    ProblemKind::BadRequest.because(format!("{field}: {reason}"))
}

pub fn time(field: impl Display, seconds: Option<f64>) -> Result<Option<RopeTime>, Problem> {
    let wrong = || invalid(&field, "a time is a number of seconds from the title's start, and not negative");
    seconds.map(|seconds| RopeTime::from_seconds(seconds).ok_or_else(wrong)).transpose()
}

pub fn times(prefix: &str, start_s: Option<f64>, end_s: Option<f64>) -> Result<Times, Problem> {
    let (start, end) = (time(format!("{prefix}start_s"), start_s)?, time(format!("{prefix}end_s"), end_s)?);
    if end.is_some_and(|end| end <= start.unwrap_or_default()) {
        return Err(invalid(format!("{prefix}end_s"), format!("it must be later than {prefix}start_s")));
    }
    Ok((start, end))
}

impl IfMatch {
    pub fn check(&self, head: &crate::catalog::Head) -> Result<(), Problem> {
        let version = head.version;
        if self.0.as_ref().is_some_and(|wanted| !wanted.iter().any(|&seen| head.is_equivalent_to(seen))) {
            return Err(ProblemKind::PreconditionFailed.because(format!(
                "If-Match does not hold: the title is at version {version}, whose ETag is \"{version}\"; \
                 look at it again, and send the edit anew"
            )));
        }
        Ok(())
    }
}

impl Request {
    pub fn new(rope: RopeId, edit: Edit, if_match: IfMatch) -> Result<Self, Problem> {
        let own = edit.own_operation();
        let steps = match edit.ops {
            None => vec![Step::new(String::new(), own, false)?],
            Some(_) if own != (Operation { exact: own.exact, ..Operation::default() }) => {
                return Err(invalid("ops", "with a batch, each operation's fields go inside it"));
            }
            Some(ops) if !(1..=OPERATIONS_MAX).contains(&ops.len()) => {
                return Err(invalid("ops", format!("a batch has from 1 to {OPERATIONS_MAX} operations")));
            }
            Some(ops) => (ops.into_iter().enumerate())
                .map(|(number, it)| Step::new(format!("ops[{number}]."), it, own.exact == Some(true)))
                .collect::<Result<_, _>>()?,
        };
        if steps.iter().filter_map(Step::source).collect::<BTreeSet<_>>().len() > SOURCES_MAX {
            return Err(invalid("ops", format!("a batch uses at most {SOURCES_MAX} other titles")));
        }
        let makes_rope = |step: &Step| matches!(step.kind, OperationKind::Substring | OperationKind::Concat);
        let new_rope = steps.iter().any(makes_rope).then(random_id);
        let for_new_ropes = [("title", edit.title.is_some()), ("public", edit.public.is_some())];
        if let Some((field, _)) = for_new_ropes.into_iter().find(|it| it.1 && new_rope.is_none()) {
            return Err(invalid(
                field,
                "only substring and concat make a new title; change this one with PATCH",
            ));
        }
        let Edit { title, public, dry_run, .. } = edit;
        Ok(Self { rope, steps, new_rope, title, public, dry_run: dry_run == Some(true), if_match })
    }

    /// A line for the history.
    pub fn summary(&self) -> String {
        const NAMED_MAX: usize = 3;
        let mut words: Vec<_> = self.steps.iter().take(NAMED_MAX).map(Step::summary).collect();
        words
            .extend((self.steps.len() > NAMED_MAX).then(|| format!("{} more", self.steps.len() - NAMED_MAX)));
        let from = self.new_rope.map(|_| format!(" {}", self.rope)).unwrap_or_default();
        format!("Edited{from}: {}", words.join("; "))
    }
}

impl Step {
    fn new(prefix: String, operation: Operation, exact_by_default: bool) -> Result<Self, Problem> {
        use OperationKind::{Concat, Insert, Replace};
        let Operation { op, at_s, start_s, end_s, with, media, tracks, exact } = operation;
        let field = |name| format!("{prefix}{name}");
        let kind =
            op.ok_or_else(|| invalid(field("op"), "give substring, concat, insert, replace or delete"))?;
        let (adds, has_range) = (matches!(kind, Concat | Insert | Replace), !matches!(kind, Concat | Insert));
        for (name, given, allowed, needed) in [
            ("at_s", at_s.is_some(), kind == Insert, kind == Insert),
            ("start_s", start_s.is_some(), has_range, false),
            ("end_s", end_s.is_some(), has_range, false),
            ("with", with.is_some(), adds, adds),
        ] {
            if (given && !allowed) || (needed && !given) {
                let verb = if given { "does not take" } else { "needs" };
                return Err(invalid(field(name), format!("{} {verb} it", self::name(kind))));
            }
        }
        for (name, count) in
            [("media", media.as_ref().map(Vec::len)), ("tracks", tracks.as_ref().map(Vec::len))]
        {
            if count == Some(0) {
                return Err(invalid(field(name), "name at least one, or leave it out for all"));
            }
        }
        let with = with.map(|it| times(&field("with."), it.start_s, it.end_s).map(|times| (it.rope, times)));
        Ok(Self {
            kind,
            times: if kind == Insert {
                (time(field("at_s"), at_s)?, None)
            } else {
                times(&prefix, start_s, end_s)?
            },
            with: with.transpose()?,
            media: media.unwrap_or_default(),
            tracks: tracks.into_iter().flatten().map(TrackId).collect(),
            exact: exact.unwrap_or(exact_by_default),
            prefix,
        })
    }

    /// The rope that it adds.
    pub fn source(&self) -> Option<RopeId> {
        self.with.map(|(rope, _)| rope)
    }

    /// What it does to `base`, given the timeline of its [source](Self::source), or any if it has none.
    pub fn on<'a>(&self, base: &Timeline, source: &'a Timeline) -> edit::Edit<'a> {
        let (start, end) =
            (self.times.0.unwrap_or_default(), self.times.1.unwrap_or_else(|| base.duration()));
        let (from, to) = self.with.map(|(_, times)| times).unwrap_or_default();
        let with = Clip { timeline: source, start: from, end: to };
        let operation = match self.kind {
            OperationKind::Substring => edit::Operation::Substring { start, end },
            OperationKind::Concat => edit::Operation::Concat { with },
            OperationKind::Insert => edit::Operation::Insert { at: start, with },
            OperationKind::Replace => edit::Operation::Replace { start, end, with },
            OperationKind::Delete => edit::Operation::Delete { start, end },
        };
        edit::Edit { operation, media: self.media.clone(), tracks: self.tracks.clone(), exact: self.exact }
    }

    fn summary(&self) -> String {
        let seconds = |word, time: RopeTime| format!("{word} {} s", (time.seconds() * 1e3).round() / 1e3);
        let media: Vec<_> =
            self.media.iter().collect::<BTreeSet<_>>().iter().map(|it| it.to_string()).collect();
        let words = [
            Some(name(self.kind)),
            Some(media.join(" and ")).filter(|media| !media.is_empty()),
            self.times
                .0
                .map(|at| seconds(if self.kind == OperationKind::Insert { "at" } else { "from" }, at)),
            self.times.1.map(|end| seconds("to", end)),
            self.source().map(|rope| format!("with {rope}")),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}

fn name(kind: OperationKind) -> String {
    format!("{kind:?}").to_lowercase()
}
