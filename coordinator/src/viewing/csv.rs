//! Viewing records as CSV (RFC 4180), read a few rows at a time.

use std::fmt::Write;

use futures_util::{Stream, StreamExt, stream};
use ropewalk_api::Problem;
use ropewalk_api::sites::{Counts, ViewerId, ViewerViewing};
use ropewalk_rope::RopeId;
use serde::Deserialize;
use utoipa::ToSchema;

use super::summary;
use crate::catalog::access::keys::within;
use crate::catalog::access::text::word;
use crate::catalog::{Catalog, View, viewing};
use crate::consensus::StoreError;

const STEP_ROWS: usize = 500;

/// What a row is, for each title.
#[derive(Debug, Clone, Copy, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Rows {
    #[default]
    Viewers,
    Days,
}

/// A failure ends it short, so that no client takes a part for the whole.
pub fn export(
    catalog: Catalog,
    mut ropes: Vec<RopeId>,
    rows: Rows,
) -> impl Stream<Item = Result<String, Problem>> {
    // Without the mark, Excel reads it in a legacy code page.
    let head = "\u{feff}rope,title,".to_owned()
        + match rows {
            Rows::Viewers => "viewer,kind,plays,watched_s,watched_share,stopped_at_s,last_watched_at\r\n",
            Rows::Days => "day,plays,watched_s,startup_s,stalls,stalled_s,refusals\r\n",
        };
    ropes.reverse();
    let rest = stream::try_unfold((catalog, ropes, None), move |(catalog, mut ropes, after)| async move {
        let Some(&rope) = ropes.last() else { return Ok(None) };
        let (text, last) = catalog.read_local(move |view| step(view, rope, rows, after)).await?;
        ropes.pop_if(|_| last.is_none());
        Ok(Some((text, (catalog, ropes, last))))
    });
    stream::iter([Ok(head)]).chain(rest)
}

/// Some rows of one title, and the end of the last one's key if more may follow.
fn step(
    view: &View<'_>,
    rope: RopeId,
    rows: Rows,
    after: Option<Vec<u8>>,
) -> Result<(String, Option<Vec<u8>>), StoreError> {
    let title = cell(&view.stored_head(rope)?.map(|head| head.title).unwrap_or_default());
    let (expired_s, mut text, mut keys) =
        (viewing::expired_until_s(&view.cluster_settings()?), String::new(), Vec::new());
    let mut add = |key, at_s: i64, cells: String| {
        keys.push(key);
        if at_s > expired_s {
            let _ = write!(text, "{rope},{title},{cells}\r\n");
        }
    };
    match rows {
        Rows::Viewers => {
            let start = viewing::progress(rope, &ViewerId(String::new()));
            for entry in view.entries(&start, after.map(|it| within(&start, &it))).take(STEP_ROWS) {
                let (key, progress) = entry?;
                let ViewerViewing {
                    viewer,
                    kind,
                    plays,
                    watched_s,
                    watched_share,
                    stopped_at_s,
                    last_watched_at,
                    ..
                } = summary::describe(&summary::viewer_of(&key), rope, &progress);
                let who = format!("{},{}", cell(&viewer), word(kind));
                add(
                    key,
                    progress.at_s,
                    format!("{who},{plays},{watched_s},{watched_share},{stopped_at_s},{last_watched_at}"),
                );
            }
        }
        Rows::Days => {
            let start = viewing::days(rope);
            for entry in view.entries(&start, after.map(|it| within(&start, &it))).take(STEP_ROWS) {
                let (key, day) = entry?;
                let Counts { plays, watched_s, startup_s, stalls, stalled_s, refusals } =
                    summary::counts(&day);
                let (date, startup_s) =
                    (summary::date(summary::day_of(&key)), startup_s.map(|it| it.to_string()));
                let startup_s = startup_s.unwrap_or_default();
                add(
                    key,
                    day.at_s,
                    format!("{date},{plays},{watched_s},{startup_s},{stalls},{stalled_s},{refusals}"),
                );
            }
        }
    }
    Ok((text, keys.into_iter().nth(STEP_ROWS - 1)))
}

/// A user's text as a cell that no spreadsheet takes for a formula.
///
/// Some split at semicolons and tabs too, and then ignore the quotes, so a sign after any separator is guarded.
fn cell(text: &str) -> String {
    let (mut cell, mut may_start) = (String::from('"'), true);
    for character in text.chars() {
        if may_start && "=+-@＝＋－＠".contains(character) {
            cell.push('\'');
        }
        may_start =
            ";\t\r\n".contains(character) || may_start && (character.is_whitespace() || character == '"');
        cell.extend(std::iter::repeat_n(character, 1 + usize::from(character == '"')));
    }
    cell + "\""
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn no_text_becomes_a_formula_or_a_second_cell() {
        assert_eq!(cell("Łódź, week 1 - \"A\""), r#""Łódź, week 1 - ""A""""#);
        for (text, safe) in
            [("=1+1", "'=1+1"), (" @a", " '@a"), ("\t-2", "\t'-2"), ("a;=b", "a;'=b"), ("a\n＋b", "a\n'＋b")]
        {
            assert_eq!(cell(text), format!("\"{safe}\""));
        }
    }
}
