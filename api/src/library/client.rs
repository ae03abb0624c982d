//! The client's calls for the library.

use std::io;

use futures_util::{StreamExt, TryStreamExt};
use reqwest::Method;
use ropewalk_rope::{CollectionId, RopeId};

use super::*;
use crate::access::{AccessLists, AccessPatch, LibraryOptions, NewShare};
use crate::internal::ByteStream;
use crate::upload_calls::PART_TIMEOUT;
use crate::{Client, ClientError, PageOptions, RopeStatus, RopeStatusPage};

type Result<T> = std::result::Result<T, ClientError>;

#[doc(hidden)]
impl Client {
    pub async fn collections(
        &self,
        options: &CollectionOptions,
        page: &PageOptions,
    ) -> Result<CollectionPage> {
        self.fetch(self.call(Method::GET, "collections").query(options).query(page)).await
    }

    pub async fn collection(&self, id: CollectionId) -> Result<Collection> {
        self.fetch(self.call(Method::GET, &format!("collections/{id}"))).await
    }

    pub async fn add_collection(&self, new: &NewCollection) -> Result<Collection> {
        self.fetch(self.call(Method::POST, "collections").json(new)).await
    }

    pub async fn update_collection(&self, id: CollectionId, patch: &CollectionPatch) -> Result<Collection> {
        self.fetch(self.call(Method::PATCH, &format!("collections/{id}")).json(patch)).await
    }

    /// Says whether it only went to the trash.
    pub async fn delete_collection(&self, id: CollectionId, options: DeletionOptions) -> Result<bool> {
        let answer =
            self.send(self.call(Method::DELETE, &format!("collections/{id}")).query(&options)).await?;
        Ok(answer.headers().contains_key(TRASHED_HEADER))
    }

    /// Says whether it only went to the trash.
    pub async fn delete_title(&self, id: RopeId) -> Result<bool> {
        let answer = self.send(self.call(Method::DELETE, &format!("ropes/{id}"))).await?;
        Ok(answer.headers().contains_key(TRASHED_HEADER))
    }

    pub async fn set_order(&self, id: CollectionId, order: &Order) -> Result<Order> {
        self.fetch(self.call(Method::PUT, &format!("collections/{id}/order")).json(order)).await
    }

    /// Adds a title to the end of a playlist, or takes it off.
    pub async fn set_listed(&self, id: CollectionId, rope: RopeId, is_listed: bool) -> Result<()> {
        let method = if is_listed { Method::PUT } else { Method::DELETE };
        self.send(self.call(method, &format!("collections/{id}/ropes/{rope}"))).await.map(drop)
    }

    pub async fn collection_access(&self, id: CollectionId) -> Result<AccessLists> {
        self.fetch(self.call(Method::GET, &format!("collections/{id}/access"))).await
    }

    pub async fn update_collection_access(
        &self,
        id: CollectionId,
        patch: &AccessPatch,
    ) -> Result<AccessLists> {
        self.fetch(self.call(Method::PATCH, &format!("collections/{id}/access")).json(patch)).await
    }

    pub async fn collection_links(&self, id: CollectionId) -> Result<CollectionLinkPage> {
        self.fetch(self.call(Method::GET, &format!("collections/{id}/shares"))).await
    }

    pub async fn add_collection_link(
        &self,
        id: CollectionId,
        new: &NewShare,
    ) -> Result<IssuedCollectionLink> {
        self.fetch(self.call(Method::POST, &format!("collections/{id}/shares")).json(new)).await
    }

    pub async fn revoke_collection_link(&self, id: CollectionId, link: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("collections/{id}/shares/{link}"))).await.map(drop)
    }

    pub async fn titles(
        &self,
        within: Within,
        options: &LibraryOptions,
        page: &PageOptions,
    ) -> Result<RopeStatusPage> {
        self.fetch(self.call(Method::GET, "ropes").query(&within).query(options).query(page)).await
    }

    pub async fn update_title(&self, id: RopeId, patch: &TitlePatch) -> Result<RopeStatus> {
        self.fetch(self.call(Method::PATCH, &format!("ropes/{id}")).json(patch)).await
    }

    pub async fn find_words(&self, options: &SearchOptions, page: &PageOptions) -> Result<SearchPage> {
        self.fetch(self.call(Method::GET, "search").query(options).query(page)).await
    }

    pub async fn trash(&self, page: &PageOptions) -> Result<TrashPage> {
        self.fetch(self.call(Method::GET, "trash").query(page)).await
    }

    pub async fn trash_title(&self, id: RopeId) -> Result<TrashItem> {
        self.fetch(self.call(Method::POST, &format!("ropes/{id}/trash"))).await
    }

    pub async fn trash_collection(&self, id: CollectionId) -> Result<TrashItem> {
        self.fetch(self.call(Method::POST, &format!("collections/{id}/trash"))).await
    }

    pub async fn restore_title(&self, id: RopeId) -> Result<RopeStatus> {
        self.fetch(self.call(Method::POST, &format!("ropes/{id}/restore"))).await
    }

    pub async fn restore_collection(&self, id: CollectionId) -> Result<Collection> {
        self.fetch(self.call(Method::POST, &format!("collections/{id}/restore"))).await
    }

    /// Deletes a title or a collection that is in the trash. Both kinds of id are written alike.
    pub async fn delete_from_trash(&self, id: RopeId) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("trash/{id}"))).await.map(drop)
    }

    pub async fn files(&self, query: &FileQuery, page: &PageOptions) -> Result<FilePage> {
        self.fetch(self.call(Method::GET, "files").query(query).query(page)).await
    }

    pub async fn copy_title(&self, id: RopeId, copy: &NewCopy) -> Result<RopeStatus> {
        self.fetch(self.call(Method::POST, &format!("ropes/{id}/copies")).json(copy)).await
    }

    /// A title's own file, or with a `suffix` one that lay beside it.
    pub async fn original(&self, id: RopeId, suffix: Option<&str>) -> Result<ByteStream> {
        let path = suffix.map_or_else(|| format!("ropes/{id}/original"), |suffix| sidecar_path(id, suffix));
        let answer = self.send(self.call(Method::GET, &path).timeout(PART_TIMEOUT)).await?;
        Ok(answer.bytes_stream().map_err(|error| io::Error::other(crate::http::cause(&error))).boxed())
    }

    pub async fn discard_original(&self, id: RopeId) -> Result<()> {
        self.send(self.call(Method::DELETE, &format!("ropes/{id}/original"))).await.map(drop)
    }

    pub async fn put_sidecar(
        &self,
        id: RopeId,
        suffix: &str,
        options: SidecarOptions,
        file: Vec<u8>,
    ) -> Result<RopeStatus> {
        self.fetch(self.call(Method::PUT, &sidecar_path(id, suffix)).query(&options).body(file)).await
    }

    pub async fn remove_sidecar(&self, id: RopeId, suffix: &str) -> Result<()> {
        self.send(self.call(Method::DELETE, &sidecar_path(id, suffix))).await.map(drop)
    }
}

fn sidecar_path(id: RopeId, suffix: &str) -> String {
    format!("ropes/{id}/sidecars/{}", percent_encoded(suffix))
}
