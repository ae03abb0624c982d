//! Checked reads from any replica of a strand, on this node or another.
//!
//! [`reader::ReplicaReader`] is the only code that turns to another replica when one fails. Viewers, repair,
//! edits and defragmenting all read through it. It knows nothing of titles' files or of reservations.

pub(crate) mod calls;
pub(crate) mod choice;
pub(crate) mod holds;
pub(crate) mod part;
pub(crate) mod reader;
pub(crate) mod server;
pub(crate) mod source;
pub(crate) mod striped;
pub(crate) mod walk;

use std::sync::Arc;

use ropewalk_api::internal::CatalogApi;
use ropewalk_api::peer::Peer;

use crate::store::disks::Disks;

/// What a node reaches replicas with: its own disks, other nodes, and the catalog that says where they are.
#[derive(Clone)]
pub(crate) struct ReplicaAccess {
    pub disks: Arc<Disks>,
    pub peer: Peer,
    pub catalog: Arc<dyn CatalogApi>,
}
