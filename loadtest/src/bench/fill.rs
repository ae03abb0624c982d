//! Makes a library's titles and stores them.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::Bench;
use super::library::{Kind, Library, Title};
use crate::titles::Moov;

/// One upload arrives while the other is synced.
const UPLOADS_AT_ONCE: usize = 2;

impl Bench {
    /// The library of this kind, filled.
    pub(super) async fn library(&self, kind: Kind) -> Result<Library> {
        let mut library = self.shelf.library(kind, self.scale)?;
        if library.is_ready() || kind == Kind::Large {
            return Ok(library);
        }
        eprintln!("filling the {} library", kind.name());
        let mut titles = if kind == Kind::Nginx {
            let copy = async |master: &Path, number| {
                let name = format!("{number}.mp4");
                let path = library.media_dir().join(&name);
                fs::copy(master, &path).with_context(|| format!("cannot write {}", path.display()))?;
                File::open(path)?.sync_all()?;
                // Ctrl-C is noticed only between steps.
                tokio::task::yield_now().await;
                Ok(name)
            };
            self.store_titles(&library, copy).await?
        } else {
            let name = format!("fill-{}", kind.name());
            self.with_ropewalk(&library, &name, self.options.memory, async |server| {
                let upload = async |master: &Path, number| {
                    server.upload(master, &format!("title-{number}"), |_| {}).await
                };
                self.store_titles(&library, upload).await
            })
            .await?
        };
        // In the order of storing, those admitted would all sit on one part of the platter.
        fastrand::Rng::with_seed(1).shuffle(&mut titles);
        library.titles = titles;
        library.save()?;
        Ok(library)
    }

    async fn store_titles(
        &self,
        library: &Library,
        store: impl AsyncFn(&Path, usize) -> Result<String>,
    ) -> Result<Vec<Title>> {
        let master = self.shelf.scratch().join("master.mp4");
        let mut titles = Vec::new();
        for &(bitrate, copies) in &library.recipe.masters {
            let mbit = self.clip.write_title(&master, bitrate, library.recipe.title_s, Moov::First).await?;
            let numbers = stream::iter(titles.len()..titles.len() + copies);
            let ids: Vec<_> =
                numbers.map(|number| store(&master, number)).buffered(UPLOADS_AT_ONCE).try_collect().await?;
            titles.extend(ids.into_iter().map(|id| Title { id, mbit }));
        }
        Ok(titles)
    }
}
