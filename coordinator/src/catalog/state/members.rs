//! Nodes and disks.

use jiff::Timestamp;
use ropewalk_api::internal::NodeRegistration;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::{DiskId, NodeId};

use super::{Change, Result};
use crate::catalog::records::{self, Disk, Node, Scrub};
use crate::catalog::{Outcome, Rejection};

impl Change<'_> {
    pub fn register_node(&mut self, registration: NodeRegistration) -> Result<Outcome> {
        let service = self.view.node(registration.id)?.map(|node| node.service).unwrap_or_default();
        self.put(records::node(registration.id), &Node { registration, service });
        Ok(Ok(()))
    }

    pub fn register_disk(
        &mut self,
        id: DiskId,
        node: NodeId,
        path: String,
        revive: bool,
        at: Timestamp,
    ) -> Result<Outcome> {
        if self.view.node(node)?.is_none_or(|node| node.service == Service::Removed) {
            return Ok(Err(Rejection::NoNode));
        }
        let service = Service::Active;
        let disk = match self.view.disk(id)? {
            Some(disk) if revive && disk.service == Service::Removed => Disk { node, path, service, ..disk },
            Some(disk) => Disk { node, path, ..disk },
            None => Disk {
                id,
                node,
                path,
                service,
                added_at: at,
                scrub: None,
                scrubbed_at: None,
                unknown_files: 0,
            },
        };
        self.put(records::disk(id), &disk);
        Ok(Ok(()))
    }

    pub fn set_disk_service(&mut self, id: DiskId, service: Service, force: bool) -> Result<Outcome> {
        let outcome = self.change_disk(id, |disk| disk.service = service)?;
        if outcome.is_ok() && service == Service::Removed && !force {
            self.spares_last_replicas(&[id])
        } else {
            Ok(outcome)
        }
    }

    pub fn set_node_service(&mut self, id: NodeId, service: Service, force: bool) -> Result<Outcome> {
        let Some(node) = self.view.node(id)?.filter(|node| node.service != Service::Removed) else {
            return Ok(Err(Rejection::NoNode));
        };
        self.put(records::node(id), &Node { service, ..node });
        let mut removed = Vec::new();
        for disk in self.view.disks()? {
            if service == Service::Removed && disk.node == id && disk.service != service {
                removed.push(disk.id);
                self.put(records::disk(disk.id), &Disk { service, ..disk });
            }
        }
        if force || removed.is_empty() { Ok(Ok(())) } else { self.spares_last_replicas(&removed) }
    }

    fn spares_last_replicas(&self, removed: &[DiskId]) -> Result<Outcome> {
        for tally in self.view.tallies()? {
            let affected = tally.layout.conditions().any(|(disk, _)| removed.contains(&disk));
            if affected && !self.is_whole(&tally.layout)? {
                return Ok(Err(Rejection::LastReplica));
            }
        }
        Ok(Ok(()))
    }

    pub fn start_scrub(&mut self, id: DiskId, at: Timestamp) -> Result<Outcome> {
        self.change_disk(id, |disk| disk.scrub = Some(Scrub { started_at: at, after: None }))
    }

    pub fn advance_scrub(
        &mut self,
        id: DiskId,
        scrub: Scrub,
        finished_at: Option<Timestamp>,
    ) -> Result<Outcome> {
        self.change_disk(id, |disk| {
            if disk.scrub.is_some_and(|current| current.started_at == scrub.started_at) {
                disk.scrub = finished_at.is_none().then_some(scrub);
                disk.scrubbed_at = finished_at.or(disk.scrubbed_at);
            }
        })
    }

    pub fn change_disk(&mut self, id: DiskId, change: impl FnOnce(&mut Disk)) -> Result<Outcome> {
        let Some(mut disk) = self.view.disk(id)?.filter(|disk| disk.service != Service::Removed) else {
            return Ok(Err(Rejection::NoDisk));
        };
        change(&mut disk);
        self.put(records::disk(id), &disk);
        Ok(Ok(()))
    }
}
