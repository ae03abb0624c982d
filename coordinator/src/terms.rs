//! Checks what a viewer asks for against the rope.

use std::ops::RangeInclusive;

use ropewalk_api::internal::{Playable, Terms};
use ropewalk_api::{NewSession, Problem, ProblemKind, ServiceClass, SessionCommand};
use ropewalk_rope::{Medium, RopeTime, Timeline};

const WAIT_S_MAX: f64 = 60.0;
const SPEEDS: RangeInclusive<f64> = 0.25..=4.0;
/// Longer than any player waits, so that one report can't spoil a mean.
const STARTUP_S_MAX: f64 = 600.0;

/// The terms of `request`, with defaults filled in. Each error opens with the field's name.
pub fn terms(request: &NewSession, playable: &Playable) -> Result<Terms, Problem> {
    let timeline = &playable.timeline;
    let class = request.class.unwrap_or_default();
    let tolerance = match (class, request.tolerance) {
        (ServiceClass::Guaranteed, None | Some(1.0)) => 1.0,
        (ServiceClass::Guaranteed, Some(_)) => {
            return Err(bad("tolerance must be 1 for a guaranteed session; leave it out"));
        }
        (ServiceClass::Predictive, None) => Terms::default().tolerance,
        (ServiceClass::Predictive, Some(share)) if share > 0.0 && share <= 1.0 => share,
        (ServiceClass::Predictive, Some(_)) => return Err(bad("tolerance must be above 0 and at most 1")),
    };

    let duration = timeline.duration();
    let start = time("start_s", request.start_s)?.filter(|&start| start > RopeTime::ZERO);
    if start.is_some_and(|start| start >= duration) {
        return Err(bad(format_args!("start_s must be before the title's end at {} s", duration.seconds())));
    }
    let end = time("end_s", request.end_s)?;
    if end.is_some_and(|end| end <= start.unwrap_or_default()) {
        return Err(bad("end_s must be after the start"));
    }
    let media = request.media.as_deref().map(|wanted| media(wanted, timeline)).transpose()?;
    Ok(Terms {
        class,
        tolerance,
        start,
        end: end.filter(|&end| end < duration || playable.recording),
        media: media.unwrap_or_default(),
        speed: speed(request.speed.unwrap_or(1.0))?,
        original: request.original.unwrap_or_default(),
        withheld: Vec::new(),
    })
}

pub fn max_wait_s(request: &NewSession) -> Result<f64, Problem> {
    let seconds = Some(request.max_wait_s.unwrap_or(0.0)).filter(|s| (0.0..=WAIT_S_MAX).contains(s));
    seconds.ok_or_else(|| bad(format_args!("max_wait_s must be from 0 to {WAIT_S_MAX}")))
}

pub fn check_command(command: SessionCommand) -> Result<(), Problem> {
    match command {
        SessionCommand::Seek { to_s } if RopeTime::from_seconds(to_s).is_none() => {
            Err(bad("to_s must be a number of seconds from the session's start"))
        }
        SessionCommand::Speed { speed: asked } => speed(asked).map(drop),
        SessionCommand::Report { startup_s: Some(time_s), .. }
            if !(0.0..=STARTUP_S_MAX).contains(&time_s) =>
        {
            Err(bad(format_args!("startup_s must be from 0 to {STARTUP_S_MAX}")))
        }
        SessionCommand::Report { stalled_s, .. } if stalled_s < 0.0 => {
            Err(bad("stalled_s must not be negative"))
        }
        _ => Ok(()),
    }
}

fn speed(speed: f64) -> Result<f64, Problem> {
    let invalid = || bad(format_args!("speed must be from {} to {}", SPEEDS.start(), SPEEDS.end()));
    Some(speed).filter(|speed| SPEEDS.contains(speed)).ok_or_else(invalid)
}

fn time(field: &str, seconds: Option<f64>) -> Result<Option<RopeTime>, Problem> {
    let invalid = || bad(format_args!("{field} must be a number of seconds from the title's start"));
    seconds.map(|seconds| RopeTime::from_seconds(seconds).ok_or_else(invalid)).transpose()
}

fn media(wanted: &[Medium], timeline: &Timeline) -> Result<Vec<Medium>, Problem> {
    if wanted.is_empty() {
        return Err(bad("media must name a medium; leave it out to play all"));
    }
    if let Some(absent) = wanted.iter().find(|&&medium| timeline.tracks.iter().all(|t| t.medium != medium)) {
        return Err(bad(format_args!("media names {absent}, and the title has no {absent} track")));
    }
    let mut media = wanted.to_vec();
    media.sort();
    media.dedup();
    Ok(media)
}

fn bad(detail: impl std::fmt::Display) -> Problem {
    ProblemKind::BadRequest.because(detail)
}
