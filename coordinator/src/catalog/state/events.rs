//! The feed of events, and each webhook's queue.

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::sites::{Attempt, DeliveryState, Event, EventKind};
use serde_json::{Value, json};

use super::{Change, Result};
use crate::catalog::events::{
    self, Command, Delivery, EVENTS_MAX, Misfit, Queued, StoredEvent, Trouble, Troubles, WEBHOOKS_MAX,
    Webhook,
};
use crate::catalog::library::keys as library;
use crate::catalog::{Head, Outcome, SITES_SINCE, records};

/// The wait doubles from a second up to this.
const RETRY_S_MAX: i64 = 3600;
/// These take three days at least.
const ATTEMPTS_MAX: u32 = 85;

impl Change<'_> {
    pub fn change_events(&mut self, command: Command) -> Result<Outcome> {
        let mut webhooks = self.view.webhooks()?;
        match command {
            Command::AddWebhook { .. } if webhooks.len() >= WEBHOOKS_MAX => {
                return Ok(Err(Misfit::TooManyWebhooks.into()));
            }
            Command::AddWebhook { webhook } => drop(webhooks.insert(webhook.id.clone(), webhook)),
            Command::RemoveWebhook { id } => {
                if webhooks.remove(&id).is_none() {
                    return Ok(Err(Misfit::NoWebhook.into()));
                }
            }
            Command::Attempted { webhook, attempts } => {
                let Some(webhook) = webhooks.get_mut(&webhook) else { return Ok(Ok(())) };
                attempts
                    .into_iter()
                    .try_for_each(|(queued, attempt)| self.note_attempt(webhook, queued, attempt))?;
            }
            Command::Resend { webhook, event, at } => {
                let Some(webhook) = webhooks.get_mut(&webhook) else {
                    return Ok(Err(Misfit::NoWebhook.into()));
                };
                let Some(old) = self.take_delivery(&webhook.id.clone(), Some(webhook), event)? else {
                    return Ok(Err(Misfit::NoDelivery.into()));
                };
                webhook.resent_at = Some(at);
                self.put_delivery(
                    webhook,
                    &Delivery { state: DeliveryState::Pending, attempts: 0, due_at: at, ..old },
                );
            }
            Command::SetTroubles { troubles, at } => return self.set_troubles(troubles, at).map(Ok),
        }
        self.put(events::webhooks(), &webhooks);
        Ok(Ok(()))
    }

    /// Adds an event to the feed, and queues it for the webhooks that want it.
    pub fn announce(&mut self, kind: EventKind, timestamp: Timestamp, data: Value) -> Result<()> {
        let identity = self.get(&records::identity())?;
        let is_active = self.view.cluster_version()? >= SITES_SINCE;
        let Some(identity) = identity.filter(|_| is_active) else { return Ok(()) };
        let number = self.update(events::last_event(), |last| *last += 1)?;
        let mut webhooks = self.get(&events::webhooks())?.unwrap_or_default();

        let oldest = number.saturating_sub(EVENTS_MAX);
        for id in self.remove(events::event(oldest))?.into_iter().flat_map(|stored| stored.webhooks) {
            let dropped = self.take_delivery(&id, webhooks.get_mut(&id), oldest)?;
            // It can no longer be sent again, so it stays in the count for good.
            if dropped.is_some_and(|it| it.state != DeliveryState::Delivered) {
                webhooks.entry(id).and_modify(|webhook| webhook.failed += 1);
            }
        }

        let event = Event { id: format!("{}-{number}", identity.cluster), kind, timestamp, data };
        let mut stored = StoredEvent { event, webhooks: Vec::new() };
        for webhook in webhooks.values_mut().filter(|it| it.events.is_empty() || it.events.contains(&kind)) {
            // Due at once by any clock, and in the order of the feed.
            let (state, due_at) = (DeliveryState::Pending, Timestamp::UNIX_EPOCH);
            self.put_delivery(
                webhook,
                &Delivery { event: number, state, attempts: 0, last_attempt: None, due_at },
            );
            stored.webhooks.push(webhook.id.clone());
        }
        self.put(events::event(number), &stored);
        if !webhooks.is_empty() {
            self.put(events::webhooks(), &webhooks);
        }
        Ok(())
    }

    /// Tells how a command has changed a title. A recording has events of its own until it is whole.
    pub fn announce_title(
        &mut self,
        before: Option<&Head>,
        after: Option<&Head>,
        at: Option<Timestamp>,
    ) -> Result<()> {
        let Some(head) = after.or(before) else { return Ok(()) };
        let details = library::details(head.id);
        let kind = match (before, after) {
            (_, None) => EventKind::RopeDeleted,
            (_, Some(new)) if new.recording => return Ok(()),
            (None | Some(Head { recording: true, .. }), _) => EventKind::RopeReady,
            (Some(Head { trashed: None, .. }), Some(Head { trashed: Some(_), .. })) => EventKind::RopeTrashed,
            (Some(Head { trashed: Some(_), .. }), Some(Head { trashed: None, .. })) => {
                EventKind::RopeRestored
            }
            _ if before != after || self.writes.contains_key(&details.0) => EventKind::RopeChanged,
            _ => return Ok(()),
        };
        let details = if after.is_some() { self.get(&details)? } else { self.view.get(&details)? };
        let Head { id, title, version, collection, public, updated_at, .. } = head;
        let data = json!({
            "id": id, "rope": id, "title": title, "version": version, "collection": collection, "public": public,
            "fields": details.unwrap_or_default().fields,
        });
        self.announce(kind, at.unwrap_or(*updated_at), data)
    }

    /// Tells of collections that went to the trash or came back. That writes to none of their titles.
    pub fn announce_collections(&mut self, at: Option<Timestamp>) -> Result<()> {
        let start = library::collections().0;
        let ids =
            self.writes.keys().filter_map(|key| <[u8; 16]>::try_from(key.strip_prefix(&start[..])?).ok());
        for id in ids.collect::<Vec<_>>() {
            let key = library::collection(id.into());
            let Some((old, new)) = self.view.get(&key)?.zip(self.get(&key)?) else { continue };
            let (kind, then) = match (&old.trashed, &new.trashed) {
                (None, Some(trashed)) if !trashed.is_final => (EventKind::CollectionTrashed, trashed.at),
                (Some(trashed), None) => (EventKind::CollectionRestored, trashed.at),
                _ => continue,
            };
            self.announce(
                kind,
                at.unwrap_or(then),
                json!({"id": new.id, "name": new.name, "parent": new.parent}),
            )?;
        }
        Ok(())
    }

    fn set_troubles(&mut self, troubles: Troubles, at: Timestamp) -> Result<()> {
        let old = self.get(&events::troubles())?.unwrap_or_default();
        let over = old.iter().filter(|(id, _)| !troubles.contains_key(*id));
        let new = troubles.iter().filter(|(id, new)| old.get(*id).is_none_or(|old| old.cause != new.cause));
        for (is_over, (id, trouble)) in over.map(|it| (true, it)).chain(new.map(|it| (false, it))) {
            let Trouble { part, cause, place, detail } = trouble;
            let kind = match (part == "disk", is_over) {
                (true, false) => EventKind::DiskTrouble,
                (true, true) => EventKind::DiskRecovered,
                (false, false) => EventKind::MemberTrouble,
                (false, true) => EventKind::MemberRecovered,
            };
            self.announce(
                kind,
                at,
                json!({"id": id, "part": part, "cause": cause, "place": place, "detail": detail}),
            )?;
        }
        self.put(events::troubles(), &troubles);
        Ok(())
    }

    /// An attempt counts for nothing if the delivery has been queued afresh since, or another leader has made one.
    fn note_attempt(&mut self, webhook: &mut Webhook, queued: Queued, attempt: Attempt) -> Result<()> {
        if self.get(&events::queued(&webhook.id, queued))?.is_none() {
            return Ok(());
        }
        let Some(old) = self.take_delivery(&webhook.id.clone(), Some(webhook), queued.event)? else {
            return Ok(());
        };
        let attempts = old.attempts + 1;
        let state = match attempt.error {
            None => DeliveryState::Delivered,
            Some(_) if attempts >= ATTEMPTS_MAX => DeliveryState::Failed,
            Some(_) => DeliveryState::Pending,
        };
        let wait = SignedDuration::from_secs((1 << old.attempts.min(20)).min(RETRY_S_MAX));
        let due_at = attempt.at.checked_add(wait).unwrap_or(Timestamp::MAX);
        webhook.last_attempt = Some(attempt.clone());
        self.put_delivery(webhook, &Delivery { state, attempts, last_attempt: Some(attempt), due_at, ..old });
        Ok(())
    }

    fn put_delivery(&mut self, webhook: &mut Webhook, delivery: &Delivery) {
        self.put(events::delivery(&webhook.id, delivery.event), delivery);
        webhook.failed += u64::from(delivery.state == DeliveryState::Failed);
        if delivery.state == DeliveryState::Pending {
            webhook.pending += 1;
            self.put(events::queued(&webhook.id, delivery.queued()), &delivery.queued());
        }
    }

    /// `webhook` is absent if it has been removed.
    fn take_delivery(
        &mut self,
        id: &str,
        webhook: Option<&mut Webhook>,
        event: u64,
    ) -> Result<Option<Delivery>> {
        let Some(delivery) = self.remove(events::delivery(id, event))? else { return Ok(None) };
        self.remove(events::queued(id, delivery.queued()))?;
        if let Some(webhook) = webhook {
            webhook.pending -= u64::from(delivery.state == DeliveryState::Pending);
            webhook.failed -= u64::from(delivery.state == DeliveryState::Failed);
        }
        Ok(Some(delivery))
    }
}
