//! What a collection holds on the server, by path.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use ropewalk_api::Client;
use ropewalk_api::library::{CollectionKind, CollectionOptions, FileQuery, TitleFiles};
use ropewalk_rope::CollectionId;

use crate::client::access::gather;
use crate::client::library::list;

#[derive(Default)]
pub struct Remote {
    /// The names that lead from the synced collection to each folder in it, and to itself.
    pub paths: BTreeMap<CollectionId, Vec<String>>,
    /// The collections that have a playlist in them.
    pub with_playlists: HashSet<CollectionId>,
    pub titles: Vec<TitleFiles>,
}

impl Remote {
    pub async fn fetch(client: &Client, root: CollectionId) -> Result<Self> {
        let mut remote = Self { paths: [(root, Vec::new())].into(), ..Self::default() };
        for collection in list(client, CollectionOptions { under: Some(root), ..Default::default() }).await? {
            let below = collection.ancestors.into_iter().skip_while(|it| it.id != root).skip(1);
            match collection.kind {
                CollectionKind::Playlist => remote.with_playlists.extend(collection.parent),
                CollectionKind::Folder => {
                    remote
                        .paths
                        .insert(collection.id, below.map(|it| it.name).chain([collection.name]).collect());
                }
            }
        }
        remote.titles = files(client, FileQuery { under: Some(root), sha256: None }).await?;
        // One may have gone into a collection that was made in between.
        remote.titles.retain(|title| title.collection.is_some_and(|id| remote.paths.contains_key(&id)));
        Ok(remote)
    }

    pub fn path_of(&self, title: &TitleFiles) -> &[String] {
        title.collection.and_then(|id| self.paths.get(&id)).map_or(&[], Vec::as_slice)
    }

    /// The titles that came from a synced folder, each with its place in `titles` and its file's path.
    pub fn synced(&self) -> impl Iterator<Item = (usize, Vec<String>)> {
        self.titles.iter().enumerate().filter_map(|(place, title)| {
            title.file.as_ref()?.modified_ms?;
            Some((place, [self.path_of(title), &[title.filename.clone()?]].concat()))
        })
    }
}

pub async fn files(client: &Client, query: FileQuery) -> Result<Vec<TitleFiles>> {
    let fetch = async |page| client.files(&query, &page).await.map(|it| (it.items, it.next));
    Ok(gather(u32::MAX, fetch).await?.items)
}
