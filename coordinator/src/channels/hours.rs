//! The hours of the week in which a channel keeps its reservation. Pure.

use std::ops::Range;
use std::str::FromStr;

use jiff::civil::DateTime;

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const DAY_MINUTES: u32 = 24 * 60;
const WEEK_MINUTES: u32 = 7 * DAY_MINUTES;
const TEXT_BYTES_MAX: usize = 500;
/// A full disk needs some viewers to leave first, so the reservation is sought this much earlier.
const LEAD_MINUTES: u32 = 15;

/// In minutes from the start of Monday. A span may run on into the next week.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Hours(Vec<Range<u32>>);

impl Hours {
    pub fn want_reservation(&self, now: DateTime) -> bool {
        let day = now.weekday().to_monday_zero_offset() as u32;
        let minute = day * DAY_MINUTES + now.hour() as u32 * 60 + now.minute() as u32;
        let covers = |span: &Range<u32>| {
            (minute + LEAD_MINUTES + WEEK_MINUTES - span.start) % WEEK_MINUTES
                < span.end - span.start + LEAD_MINUTES
        };
        self.0.iter().any(covers)
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = |part: &str| {
            let part: String = part.trim().chars().take(40).collect();
            format!(
                "reserve must be never, always, or hours such as `mon-fri 08:00-18:00, sat 09:00-12:00`, and has `{part}`"
            )
        };
        match &*text.trim().to_lowercase() {
            _ if text.len() > TEXT_BYTES_MAX => {
                Err(format!("reserve must have at most {TEXT_BYTES_MAX} bytes"))
            }
            "never" => Ok(Self::default()),
            "always" => Ok(Self(std::iter::once(0..WEEK_MINUTES).collect())),
            hours => {
                let parts = hours.split(',').map(|part| spans(part).ok_or_else(|| wrong(part)));
                Ok(Self(parts.collect::<Result<Vec<_>, _>>()?.concat()))
            }
        }
    }
}

/// Of a day or a run of days, and a time. One that ends before it starts ends on the next day.
fn spans(text: &str) -> Option<Vec<Range<u32>>> {
    let (days, times) = text.trim().split_once(' ')?;
    let day = |name: &str| DAYS.iter().position(|day| *day == name).map(|number| number as u32);
    let (first, last) = days.split_once('-').unwrap_or((days, days));
    let (first, last, (start, end)) = (day(first)?, day(last)?, times.split_once('-')?);
    let (start, end) = (minutes(start).filter(|&it| it < DAY_MINUTES)?, minutes(end)?);
    let length =
        if end > start { end - start } else { Some(end + DAY_MINUTES - start).filter(|_| end != start)? };
    let starts = (0..=(last + 7 - first) % 7).map(|step| (first + step) % 7 * DAY_MINUTES + start);
    Some(starts.map(|start| start..start + length).collect())
}

fn minutes(time: &str) -> Option<u32> {
    let (hour, minute) = time.trim().split_once(':')?;
    let (hour, minute) = (hour.parse::<u8>().ok()?, minute.parse::<u8>().ok().filter(|&it| it < 60)?);
    Some(u32::from(hour) * 60 + u32::from(minute)).filter(|&it| it <= DAY_MINUTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "Mon-Fri 9:00-10:30, sun 23:00-01:00";

    #[test]
    fn the_hours_begin_a_little_early_and_may_cross_midnight_and_the_weeks_end() {
        // 1 January 2024 was a Monday.
        let wants = |text: &str, (day, hour, minute)| {
            text.parse::<Hours>()
                .unwrap()
                .want_reservation(jiff::civil::date(2024, 1, day).at(hour, minute, 0, 0))
        };
        for inside in [(1, 8, 45), (5, 10, 29), (7, 22, 45), (8, 0, 59)] {
            assert!(wants(TEXT, inside) && wants("always", inside) && !wants("never", inside), "{inside:?}");
        }
        for outside in [(1, 8, 44), (5, 10, 30), (6, 9, 30), (8, 1, 0), (2, 0, 30)] {
            assert!(!wants(TEXT, outside), "{outside:?}");
        }
        assert!(wants("sat-mon 00:00-24:00", (7, 12, 0)) && wants("mon 00:00-01:00", (7, 23, 50)));
        for wrong in
            ["", "mon", "mon 9-10", "mon 09:00-09:00", "mon 09:60-11:00", "mon 09:00-24:01", "moon 1:00-2:00"]
        {
            assert!(wrong.parse::<Hours>().is_err(), "{wrong}");
        }
    }

    #[test]
    fn altered_text_is_refused_or_gives_spans_within_a_day() {
        let (mut random, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..50_000 {
            let mut text: Vec<char> = TEXT.chars().collect();
            for _ in 0..random.usize(1..4) {
                let place = random.usize(..text.len());
                text.splice(
                    place..place + random.usize(..2),
                    random.choice("0123459:-, +é".chars().collect::<Vec<_>>()),
                );
            }
            for span in String::from_iter(text).parse::<Hours>().unwrap_or_default().0 {
                assert!(span.start < WEEK_MINUTES && (1..=DAY_MINUTES).contains(&(span.end - span.start)));
                taken += 1;
            }
        }
        assert!(taken > 1000);
    }
}
