//! The limits on a title's details, and those that it gets from its file's tags. Pure.

use std::collections::BTreeMap;

use jiff::civil::Date;
use jiff::{Timestamp, tz::TimeZone};
use ropewalk_api::library::{TitlePatch, names};
use ropewalk_api::{Details, Problem, ProblemKind};

use crate::catalog::library::FIELDS_MAX;

const DESCRIPTION_CHARS_MAX: usize = 5000;
const TAGS_MAX: usize = 50;
/// Of a tag, and of a field's name.
const LABEL_CHARS_MAX: usize = 100;
const VALUE_CHARS_MAX: usize = 500;

fn invalid<T>(cause: String) -> Result<T, Problem> {
    Err(ProblemKind::BadRequest.because(cause))
}

/// The name of a collection or of a file.
pub fn check_name(field: &str, name: &str) -> Result<(), Problem> {
    names::check(name).or_else(|why| invalid(format!("{field} {why}")))
}

pub fn check_description(text: Option<&str>) -> Result<(), Problem> {
    match text.map_or(0, |text| text.chars().count()) {
        ..=DESCRIPTION_CHARS_MAX => Ok(()),
        _ => invalid(format!("description has at most {DESCRIPTION_CHARS_MAX} characters")),
    }
}

/// Tags lose the spaces around them, and their repeats.
pub fn checked(mut patch: TitlePatch) -> Result<TitlePatch, Problem> {
    check_description(patch.description.as_deref())?;
    patch.source.iter().try_for_each(|source| check_name("source.filename", &source.filename))?;
    let is_label = |text: &String| {
        (1..=LABEL_CHARS_MAX).contains(&text.trim().chars().count()) && !text.contains(char::is_control)
    };
    if !patch.tags.as_ref().is_none_or(|tags| tags.len() <= TAGS_MAX && tags.iter().all(is_label)) {
        return invalid(format!("tags are up to {TAGS_MAX} lines of 1 to {LABEL_CHARS_MAX} characters each"));
    }
    patch.tags = patch.tags.map(|tags| distinct(tags.iter().map(String::as_str)));
    for (number, (name, value)) in patch.fields.iter().flatten().enumerate() {
        if number >= 2 * FIELDS_MAX {
            return invalid(format!("a title has at most {FIELDS_MAX} fields"));
        }
        if !is_label(name) || name.trim() != name {
            return invalid(format!(
                "a field's name is one line of 1 to {LABEL_CHARS_MAX} characters, with no space around it"
            ));
        }
        if value.as_ref().is_some_and(|value| value.chars().count() > VALUE_CHARS_MAX) {
            return invalid(format!("fields.{name} has at most {VALUE_CHARS_MAX} characters"));
        }
    }
    Ok(patch)
}

fn distinct<'a>(tags: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut kept = Vec::<String>::new();
    for tag in tags.map(str::trim).filter(|tag| !tag.is_empty()) {
        if !kept.iter().any(|other| names::key(other) == names::key(tag)) {
            kept.push(tag.into());
        }
    }
    kept
}

/// The details that a file's tags give, and a sentence if some were too long.
pub fn from_tags(mut tags: BTreeMap<String, String>) -> (Details, Option<String>) {
    let mut was_cut = false;
    let mut cut = |text: &str, chars_max| {
        was_cut |= text.chars().count() > chars_max;
        text.chars().take(chars_max).collect::<String>()
    };
    let mut details = Details::default();
    let description = ["synopsis", "description", "comment"].into_iter().find_map(|name| tags.remove(name));
    tags.retain(|_, text| Some(&*text) != description.as_ref());
    details.description = cut(&description.unwrap_or_default(), DESCRIPTION_CHARS_MAX);
    let lists = ["keywords", "genre"].map(|name| tags.remove(name).unwrap_or_default());
    let words =
        distinct(lists.iter().flat_map(|list| list.split(|it: char| ",;".contains(it) || it.is_control())));
    details.tags = words.iter().take(TAGS_MAX).map(|word| cut(word, LABEL_CHARS_MAX)).collect();
    // A date that is only a year stays as a field.
    let stated = tags.get("date").and_then(|text| day(text)).inspect(|_| drop(tags.remove("date")));
    details.recorded_on = stated.or(tags.remove("creation_time").and_then(|text| day(&text)));
    details.fields = tags.into_iter().map(|(name, text)| (name, cut(&text, VALUE_CHARS_MAX))).collect();
    let note = "Left out the end of some of the file's tags, which are longer than a title's details may be.";
    (details, (was_cut || words.len() > TAGS_MAX).then(|| note.into()))
}

/// From `2024-10-07…`, or from `@` and seconds since 1970.
fn day(text: &str) -> Option<Date> {
    match text.strip_prefix('@') {
        Some(seconds) => {
            Some(Timestamp::from_second(seconds.parse().ok()?).ok()?.to_zoned(TimeZone::UTC).date())
        }
        None => text.get(..10)?.parse().ok(),
    }
}
