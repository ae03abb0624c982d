//! Reads of a rope that check the caller's right to it.

use ropewalk_api::Problem;
use ropewalk_rope::CollectionId;
use ropewalk_rope::RopeId;

use super::{Access, Right};
use crate::catalog::library::Collection;
use crate::catalog::{Catalog, Entry, Head, View};
use crate::consensus::StoreError;

impl Access {
    /// A rope on which the caller has `right`. One that the caller may not play does not exist.
    pub async fn rope(&self, catalog: &Catalog, id: RopeId, right: Right) -> Result<Entry, Problem> {
        // The head first, so that a refusal takes no longer for a rope that exists.
        self.guarded(catalog, id, right, move |view, _| view.rope(id)).await
    }

    /// A rope that the caller may play, which a crowd may be asking for too.
    pub async fn playable(&self, catalog: &Catalog, id: RopeId) -> Result<Entry, Problem> {
        catalog.catch_up().await?;
        let head = catalog.read_shared(format!("head {id}"), move |view| view.head(id)).await?;
        self.check(Right::Play, &head.ok_or_else(|| self.not_found("title"))?)?;
        let rope = catalog.read_shared(format!("title {id}"), move |view| view.rope(id)).await?;
        let rope = rope.ok_or_else(|| self.not_found("title"))?;
        // It may have changed in between.
        self.check(Right::Play, &rope.head).map(|()| rope)
    }

    /// Like [`Self::rope`], when its head is enough.
    pub async fn head(&self, catalog: &Catalog, id: RopeId, right: Right) -> Result<Head, Problem> {
        self.guarded(catalog, id, right, |_, head| Ok(Some(head))).await
    }

    /// A collection on which the caller has `right`. One that the caller may not see does not exist.
    pub async fn collection(
        &self,
        catalog: &Catalog,
        id: CollectionId,
        right: Right,
    ) -> Result<Collection, Problem> {
        if right == Right::Edit {
            self.user()?;
        }
        self.checked(right, catalog.read(move |view| view.collection(id)).await?)
    }

    async fn guarded<T: Send + 'static>(
        &self,
        catalog: &Catalog,
        id: RopeId,
        right: Right,
        query: impl FnOnce(&View<'_>, Head) -> Result<Option<T>, StoreError> + Send + 'static,
    ) -> Result<T, Problem> {
        if right == Right::Edit {
            self.user()?;
        }
        let access = self.clone();
        let found = catalog.read(move |view| match view.head(id)? {
            None => Ok(Ok(None)),
            Some(head) => match access.check(right, &head) {
                Ok(()) => query(view, head).map(Ok),
                Err(refusal) => Ok(Err(refusal)),
            },
        });
        found.await??.ok_or_else(|| self.not_found("title"))
    }
}
