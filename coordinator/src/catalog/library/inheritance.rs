//! What a title or a collection has from the collections that it is in.

use ropewalk_api::library::{Crumb, DEPTH_MAX};
use ropewalk_rope::{CollectionId, RopeId};

use super::{Collection, keys};
use crate::catalog::access::RopeAccess;
use crate::catalog::{Head, View, records};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// The collections above it, the nearest first. It is looked up, and never stored.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Inherited(pub Vec<Ancestor>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ancestor {
    pub crumb: Crumb,
    pub public: bool,
    pub access: RopeAccess,
    is_trashed: bool,
}

impl Inherited {
    pub fn is_public(&self) -> bool {
        self.0.iter().any(|it| it.public)
    }

    pub fn is_trashed(&self) -> bool {
        self.0.iter().any(|it| it.is_trashed)
    }

    pub fn has(&self, id: CollectionId) -> bool {
        self.0.iter().any(|it| it.crumb.id == id)
    }
}

impl Head {
    /// Whether it plays without a token, by its own setting or a collection's.
    pub fn is_public(&self) -> bool {
        self.public || self.inherited.is_public()
    }
}

impl View<'_> {
    /// What is in `collection` has this from it. It ends at a collection that has been removed.
    pub fn inherited(&self, mut collection: Option<CollectionId>) -> Result<Inherited> {
        let mut ancestors = Vec::new();
        while let Some(id) = collection.filter(|_| ancestors.len() < DEPTH_MAX) {
            let Some(Collection { name, parent, public, access, trashed, .. }) =
                self.get(&keys::collection(id))?
            else {
                break;
            };
            ancestors.push(Ancestor {
                crumb: Crumb { id, name },
                public,
                access,
                is_trashed: trashed.is_some(),
            });
            collection = parent;
        }
        Ok(Inherited(ancestors))
    }

    /// A title that is not in the trash. One that is answers as if it were deleted.
    pub fn head(&self, rope: RopeId) -> Result<Option<Head>> {
        Ok(self.stored_head(rope)?.filter(|head| head.trashed.is_none() && !head.inherited.is_trashed()))
    }

    /// A title, in the trash or not.
    pub fn stored_head(&self, rope: RopeId) -> Result<Option<Head>> {
        self.get(&records::head(rope))?.map(|head| self.with_inherited(head)).transpose()
    }

    pub fn with_inherited(&self, head: Head) -> Result<Head> {
        Ok(Head { inherited: self.inherited(head.collection)?, ..head })
    }

    /// A collection that is not in the trash.
    pub fn collection(&self, id: CollectionId) -> Result<Option<Collection>> {
        Ok(self.stored_collection(id)?.filter(|it| it.trashed.is_none() && !it.inherited.is_trashed()))
    }

    pub fn stored_collection(&self, id: CollectionId) -> Result<Option<Collection>> {
        let found = self.get(&keys::collection(id))?;
        found.map(|it| Ok(Collection { inherited: self.inherited(it.parent)?, ..it })).transpose()
    }
}
