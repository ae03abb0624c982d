//! What a channel's settings may be, and what they make of a push. Pure.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Timestamp, Zoned};
use ropewalk_api::access::UserId;
use ropewalk_api::channels::{ChannelChange, ChannelSettings};
use ropewalk_api::recordings::{NewRecording, RecordingTerms};
use ropewalk_api::{Ladder, Problem, ProblemKind, random_id};

use super::hours::Hours;
use crate::access::text;
use crate::catalog::access::{RopeAccess, SecretText};
use crate::catalog::channels::Channel;
use crate::catalog::{NewRope, WantedRenditions};

const PLACEHOLDERS: [&str; 3] = ["{channel}", "{date}", "{time}"];
const PATTERN_CHARS_MAX: usize = 200;
const TITLE_CHARS_MAX: usize = 500;
/// The steps of the ladder `auto`. A title gets those that are below its picture.
const USUAL_HEIGHTS: [u32; 5] = [1080, 720, 480, 360, 240];

pub fn new_secret() -> SecretText {
    SecretText(data_encoding::HEXLOWER.encode(&random_id::<[u8; 16]>()))
}

/// One with the default settings, and no name yet.
pub fn new_channel(owner: UserId) -> Result<Channel, Problem> {
    let RecordingTerms { max_bitrate_bps, reconnect_timeout_s, .. } = NewRecording::default().terms()?;
    let (name, collection, public, ladder, rope, disks, reservation) = Default::default();
    let settings = ChannelSettings {
        name,
        collection,
        public,
        title_pattern: PLACEHOLDERS.join(" "),
        time_zone: "UTC".into(),
        max_bitrate_bps,
        reconnect_timeout_s,
        ladder,
        reserve: "never".into(),
    };
    let (id, secret, created_at) = (random_id(), new_secret(), Timestamp::now());
    Ok(Channel { id, settings, owner, secret, created_at, rope, disks, reservation })
}

/// Each setting is valid by itself, so that changes can be made side by side.
pub fn check(change: &ChannelChange) -> Result<(), Problem> {
    let bad = |why: &str| ProblemKind::BadRequest.because(why);
    change
        .name
        .as_ref()
        .map(|name| text::label(name.trim().into()).and(text::label(name.clone())))
        .transpose()?;
    if let Some(pattern) = &change.title_pattern {
        if pattern.trim().is_empty() || pattern.chars().count() > PATTERN_CHARS_MAX {
            return Err(bad(&format!("title_pattern must have from 1 to {PATTERN_CHARS_MAX} characters")));
        }
        if PLACEHOLDERS.iter().fold(pattern.clone(), |rest, it| rest.replace(it, " ")).contains(['{', '}']) {
            return Err(bad("title_pattern may have braces only in {channel}, {date} and {time}"));
        }
    }
    if change.time_zone.as_ref().is_some_and(|name| TimeZone::get(name).ok().is_none_or(|it| it.is_unknown()))
    {
        return Err(bad("time_zone must be a name such as Europe/Warsaw or UTC"));
    }
    change.reserve.as_deref().map(str::parse::<Hours>).transpose().map_err(|why| bad(&why))?;
    let &ChannelChange { max_bitrate_bps, reconnect_timeout_s, .. } = change;
    NewRecording { max_bitrate_bps, reconnect_timeout_s, ..Default::default() }.terms().map(drop)
}

fn local_time(settings: &ChannelSettings, now: Timestamp) -> DateTime {
    Zoned::new(now, TimeZone::get(&settings.time_zone).unwrap_or(TimeZone::UTC)).datetime()
}

pub(super) fn wants_reservation(settings: &ChannelSettings, now: Timestamp) -> bool {
    settings.reserve.parse::<Hours>().is_ok_and(|hours| hours.want_reservation(local_time(settings, now)))
}

pub(super) fn terms(
    &ChannelSettings { max_bitrate_bps, reconnect_timeout_s, .. }: &ChannelSettings,
) -> RecordingTerms {
    RecordingTerms { max_bitrate_bps, reconnect_timeout_s, keep_open: false, silence_threshold_db: None }
}

/// The title of a push that begins `now`.
pub(super) fn new_rope(Channel { settings, owner, .. }: &Channel, now: Timestamp) -> NewRope {
    let time = local_time(settings, now);
    // The name comes last, since it may hold anything.
    let title = (settings.title_pattern.replace("{date}", &time.date().to_string()))
        .replace("{time}", &time.strftime("%H:%M").to_string())
        .replace("{channel}", &settings.name);
    let heights = match &settings.ladder {
        Ladder::None => Vec::new(),
        Ladder::Auto => USUAL_HEIGHTS.into(),
        Ladder::Heights(heights) => heights.clone(),
    };
    let (title, access) =
        (title.trim().chars().take(TITLE_CHARS_MAX).collect(), RopeAccess::of(owner.clone()));
    NewRope {
        renditions: Some(WantedRenditions { heights, images: true, ..Default::default() }),
        ..NewRope::new(random_id(), title, settings.public, access, "Recorded")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_has_the_local_date_and_time_and_the_name_as_it_is() {
        let mut channel = new_channel(UserId("ada#1".into())).unwrap();
        let (name, time_zone) = (Some("Hall {date}".into()), Some("Europe/Warsaw".into()));
        channel.apply(ChannelChange { name, time_zone, ..Default::default() }, None);
        let title = |now: &str| new_rope(&channel, now.parse().unwrap()).title;
        assert_eq!(title("2024-07-01T22:30:00Z"), "Hall {date} 2024-07-02 00:30");
        assert_eq!(title("2024-01-01T08:00:00Z"), "Hall {date} 2024-01-01 09:00");
    }
}
