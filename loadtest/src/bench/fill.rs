//! Makes a library's titles and stores them.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Bench;
use super::library::{Kind, Library, Recipe, Title};
use super::ropewalk::Ropewalk;
use crate::http;
use crate::titles::Moov;

/// One upload arrives while the other is synced.
const UPLOADS_AT_ONCE: usize = 2;
/// A catalog shares the host's disk with the drives' images, and filling those can stall its syncs
/// for longer than a write waits.
const RETRIES_MAX: usize = 3;

impl Bench {
    /// The library of this kind, filled.
    pub(super) async fn library(&self, kind: Kind) -> Result<Library> {
        let mut library = self.work_dir.library(kind, self.scale)?;
        if library.is_ready() || kind == Kind::Large {
            return Ok(library);
        }
        eprintln!("filling the {} library", kind.name());
        let titles = if kind == Kind::Nginx {
            let copy = async |master: &Path, number| {
                let name = format!("{number}.mp4");
                let path = library.media_dir().join(&name);
                fs::copy(master, &path).with_context(|| format!("cannot write {}", path.display()))?;
                File::open(path)?.sync_all()?;
                // Ctrl-C is noticed only between steps.
                tokio::task::yield_now().await;
                Ok(name)
            };
            self.store_titles(&library.recipe, copy).await?
        } else {
            let name = format!("fill-{}", kind.name());
            let upload = async |server: &Ropewalk| self.upload_titles(server, &library.recipe).await;
            self.with_ropewalk(&library, &name, self.options.memory, upload).await?
        };
        library.titles = titles;
        library.save()?;
        Ok(library)
    }

    pub(super) async fn upload_titles(&self, server: &Ropewalk, recipe: &Recipe) -> Result<Vec<Title>> {
        // Nobody looks at their posters, and making them would double the time.
        let upload = async |master: &Path, number| {
            let title = format!("title-{number}");
            let mut retries = 0..RETRIES_MAX;
            loop {
                match server.upload_with(master, &[("title", &title), ("images", "false")], |_| {}).await {
                    Err(error) if http::is_unavailable(&error) && retries.next().is_some() => {
                        eprintln!("storing {title} again: {error:#}");
                    }
                    stored => return stored,
                }
            }
        };
        self.store_titles(recipe, upload).await
    }

    async fn store_titles(
        &self,
        recipe: &Recipe,
        store: impl AsyncFn(&Path, usize) -> Result<String>,
    ) -> Result<Vec<Title>> {
        let master = self.work_dir.scratch().join("master.mp4");
        let mut titles = Vec::new();
        for &(bitrate, copies) in &recipe.masters {
            let mbit = self.clip.write_title(&master, bitrate, recipe.title_s, Moov::First).await?;
            let numbers = stream::iter(titles.len()..titles.len() + copies);
            let ids: Vec<_> =
                numbers.map(|number| store(&master, number)).buffered(UPLOADS_AT_ONCE).try_collect().await?;
            titles.extend(ids.into_iter().map(|id| Title { id, mbit }));
        }
        // In the order of storing, those admitted would all sit on one part of the platter.
        fastrand::Rng::with_seed(1).shuffle(&mut titles);
        Ok(titles)
    }
}
