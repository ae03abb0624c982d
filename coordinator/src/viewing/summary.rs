//! Adds up the records of a title, or of the titles in a collection.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use ropewalk_api::access::RopeOrder;
use ropewalk_api::library::CollectionKind;
use ropewalk_api::sites::{Counts, DayViewing, TitleViewing, ViewerId, ViewerViewing, Viewing};
use ropewalk_rope::RopeId;

use crate::catalog::View;
use crate::catalog::access::{Access, Right, Search, keys};
use crate::catalog::library::{Collection, Tree};
use crate::catalog::viewing::{self, DAY_S, Day, Progress};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

const TITLES_MAX: usize = 1000;

/// Which named viewers to list.
pub struct Wanted {
    pub name: Option<String>,
    pub after: Option<ViewerId>,
    pub limit: usize,
}

/// A viewer's records of several titles. `latest` is the one that grew last, with the sums of them all.
struct Sum {
    rope: RopeId,
    latest: Progress,
    seen_s: f64,
}

pub fn viewer_of(rest_of_key: &[u8]) -> ViewerId {
    ViewerId(String::from_utf8_lossy(rest_of_key).into())
}

pub fn day_of(rest_of_key: &[u8]) -> u32 {
    rest_of_key.try_into().map_or(0, u32::from_be_bytes)
}

pub fn date(day: u32) -> Date {
    time(i64::from(day) * DAY_S).to_zoned(TimeZone::UTC).date()
}

fn time(unix_s: i64) -> Timestamp {
    Timestamp::from_second(unix_s).unwrap_or_default()
}

fn seconds(ms: u64) -> f64 {
    ms as f64 / 1000.0
}

pub fn counts(day: &Day) -> Counts {
    Counts {
        plays: day.plays,
        watched_s: seconds(day.watched_ms),
        startup_s: day.startup_ms.checked_div(day.startups).map(seconds),
        stalls: day.stalls,
        stalled_s: seconds(day.stalled_ms),
        refusals: day.refusals,
    }
}

pub fn describe(viewer: &ViewerId, rope: RopeId, progress: &Progress) -> ViewerViewing {
    ViewerViewing {
        viewer: viewer.name().into(),
        kind: viewer.kind(),
        plays: progress.plays,
        watched_s: seconds(progress.watched_ms),
        watched_share: progress.parts.share(),
        rope,
        version: progress.version,
        stopped_at_s: seconds(progress.position_ms),
        last_watched_at: time(progress.at_s),
    }
}

/// All titles in a collection and beneath it. Of a playlist's, those that the caller may edit.
pub fn titles_in(
    view: &View<'_>,
    tree: &Tree,
    access: &Access,
    collection: &Collection,
) -> Result<Vec<RopeId>> {
    let mut titles = Vec::new();
    if collection.kind == CollectionKind::Playlist {
        for id in view.order(collection.id)?.ropes {
            titles.extend(view.head(id)?.filter(|head| access.may(Right::Edit, head)).map(|head| head.id));
        }
    }
    for folder in tree.from(collection.id).filter(|it| it.kind != CollectionKind::Playlist) {
        let found = view.search(&Search::of_collection(folder.id, RopeOrder::Title, u32::MAX as usize))?;
        titles.extend(found.into_iter().map(|it| it.1));
    }
    Ok(titles)
}

/// The viewing of `ropes`, and the last viewer of the page if another page follows.
pub fn summarise(view: &View<'_>, ropes: &[RopeId], wanted: &Wanted) -> Result<(Viewing, Option<ViewerId>)> {
    let settings = view.cluster_settings()?;
    let (expired_s, hasher) = (viewing::expired_until_s(&settings), RandomState::new());
    let (mut days, mut titles, mut length_s) = (BTreeMap::<u32, Day>::new(), Vec::new(), 0.0);
    let (mut everyone, mut page) = (HashSet::new(), BTreeMap::<ViewerId, Sum>::new());
    for &rope in ropes {
        let duration_s = view.get(&keys::index_entry(rope))?.map_or(0.0, |it| it.duration.seconds());
        let (mut sum, mut viewer_count, mut named) = (Day::default(), 0, None);
        length_s += duration_s;
        for entry in view.entries(&viewing::days(rope), None) {
            let (number, day) = entry?;
            if day.at_s > expired_s {
                sum.add(day.clone());
                days.entry(day_of(&number)).or_default().add(day);
            }
        }
        for entry in view.entries(&viewing::progress(rope, &ViewerId(String::new())), None) {
            let (viewer, progress) = entry.map(|(key, progress)| (viewer_of(&key), progress))?;
            if progress.at_s <= expired_s {
                continue;
            }
            everyone.insert(hasher.hash_one(&viewer));
            viewer_count += 1;
            if wanted.name.as_ref().is_some_and(|name| name != viewer.name()) {
                continue;
            }
            named = wanted.name.as_ref().map(|_| describe(&viewer, rope, &progress));
            if wanted.after.as_ref() < Some(&viewer) {
                let empty = Sum { rope, latest: Progress::default(), seen_s: 0.0 };
                page.entry(viewer).or_insert(empty).add(rope, progress, duration_s);
                // Whoever falls off the end sorts after all that stay, and so never comes back.
                if page.len() > wanted.limit + 1 {
                    page.pop_last();
                }
            }
        }
        titles.push(TitleViewing {
            rope,
            title: String::new(),
            counts: counts(&sum),
            viewer_count,
            viewer: named,
        });
    }

    titles.sort_by_key(|it| (it.viewer.is_none(), Reverse(it.counts.plays)));
    titles.truncate(TITLES_MAX);
    for it in &mut titles {
        it.title = view.stored_head(it.rope)?.map(|head| head.title).unwrap_or_default();
    }
    let has_more = page.len() > wanted.limit && page.pop_last().is_some();
    let viewers = page.iter().map(|(viewer, Sum { rope, latest, seen_s })| ViewerViewing {
        watched_share: if length_s > 0.0 { (1e4 * seen_s / length_s).round() / 1e4 } else { 0.0 },
        ..describe(viewer, *rope, latest)
    });
    let mut total = Day::default();
    days.values().for_each(|day| total.add(day.clone()));
    let viewing = Viewing {
        enabled: settings.viewing_records,
        counts: counts(&total),
        viewer_count: everyone.len() as u64,
        curve: total.curve.into(),
        days: days
            .iter()
            .map(|(&number, day)| DayViewing { day: date(number), counts: counts(day) })
            .collect(),
        titles,
        viewers: viewers.collect(),
        next: None,
    };
    Ok((viewing, page.into_keys().next_back().filter(|_| has_more)))
}

impl Sum {
    fn add(&mut self, rope: RopeId, more: Progress, duration_s: f64) {
        let (plays, watched_ms) = (self.latest.plays + more.plays, self.latest.watched_ms + more.watched_ms);
        if more.at_s >= self.latest.at_s {
            (self.rope, self.latest) = (rope, more);
        }
        (self.latest.plays, self.latest.watched_ms) = (plays, watched_ms);
        self.seen_s += more.parts.share() * duration_s;
    }
}
