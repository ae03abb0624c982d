//! Tells what became of each file.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::apply::Done;
use crate::client::upload::BARS;
use crate::client::{Server, printable};

pub struct Report<'a> {
    server: &'a Server,
    /// With `--watch`: what has been said, and is not said again while it stays true.
    said: RefCell<[HashSet<String>; 2]>,
    counts: RefCell<BTreeMap<&'static str, usize>>,
    is_first_pass: std::cell::Cell<bool>,
}

pub fn bar(count: usize, label: &'static str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix:24} {wide_bar} {pos}/{len} files")?;
    Ok(BARS.add(
        ProgressBar::new(count as u64)
            .with_style(style)
            .with_prefix(label)
            .with_finish(ProgressFinish::AndClear),
    ))
}

impl<'a> Report<'a> {
    pub fn new(server: &'a Server) -> Self {
        Self { server, said: RefCell::default(), counts: RefCell::default(), is_first_pass: true.into() }
    }

    fn is_news(&self, text: &str) -> bool {
        let [before, now] = &mut *self.said.borrow_mut();
        now.insert(text.into()) && !before.contains(text)
    }

    /// On stderr.
    pub fn remark(&self, path: &[String], sentence: &str) {
        let text = if path.is_empty() { sentence.into() } else { format!("{}: {sentence}", path.join("/")) };
        if self.is_news(&text) {
            BARS.suspend(|| crate::complain(&anyhow!(text)));
        }
    }

    pub fn file(&self, path: &[String], Done { id, outcome, notes, error }: Done) -> Result<()> {
        let (error, shown) = (error.map(|error| format!("{error:#}")), path.join("/"));
        let outcome = if error.is_some() { "failed" } else { outcome };
        *self.counts.borrow_mut().entry(outcome).or_default() += 1;
        let is_told = match outcome {
            "unchanged" => self.server.json && self.is_first_pass.get(),
            "failed" | "missing" => self.is_news(&format!("{outcome} {shown} {error:?}")),
            _ => true,
        };
        notes
            .iter()
            .filter(|_| !self.server.json)
            .chain(&error)
            .for_each(|sentence| self.remark(path, sentence));
        if !is_told {
            return Ok(());
        }
        let mut line = json!({"path": shown, "id": id, "outcome": outcome, "notes": notes, "error": error});
        let base = self.server.client.url();
        for (field, page, extension) in [
            ("watch", "watch", ""),
            ("mp4", "play", ".mp4"),
            ("hls", "play", ".m3u8"),
            ("dash", "play", ".mpd"),
        ] {
            line[format!("{field}_url")] =
                json!(id.filter(|_| outcome != "trashed").map(|id| format!("{base}/{page}/{id}{extension}")));
        }
        let id = id.map(|id| id.to_string()).unwrap_or_default();
        BARS.suspend(|| self.server.print(&line, |_| format!("{outcome:9}  {id:26}  {}", printable(&shown))))
    }

    pub fn has_failures(&self) -> bool {
        self.counts.borrow().contains_key("failed")
    }

    /// Ends a pass. Gives how many files had each outcome, in words, and how many failed.
    pub fn finish(&self) -> (String, usize) {
        let (counts, [before, now]) = (self.counts.take(), &mut *self.said.borrow_mut());
        *before = std::mem::take(now);
        self.is_first_pass.set(false);
        let words = counts
            .iter()
            .map(|(outcome, count)| format!("{count} {outcome}"))
            .reduce(|all, next| all + ", " + &next);
        (
            words.unwrap_or_else(|| "There is no video or audio file".into()),
            counts.get("failed").copied().unwrap_or(0),
        )
    }
}
