//! The audit log. An entry is in the same write as its change, and a rejected command leaves none.

use jiff::Timestamp;
use ropewalk_api::access::AuditEntry;

use super::{Change, Result};
use crate::catalog::access::{AccessCommand, Note, keys};
use crate::catalog::library;
use crate::catalog::{Command, Head, Outcome, cluster, recordings, records};

/// More than one, so that the log shrinks when its setting does.
const EVICTIONS_MAX: u64 = 64;

impl Change<'_> {
    /// Runs a whole log entry, and brings the library's indexes, the audit log and the events up to date.
    pub fn run_observed(&mut self, command: Command) -> Result<Outcome> {
        let (note, is_bare) = match &command {
            Command::Noted { note, command } => (Some(note.clone()), command.is_none()),
            _ => (None, false),
        };
        let mut changes = sentences(&command);
        let (signs_in, at) = (sign_in_of(&command), note.as_ref().map(|note| note.at).or(time_of(&command)));
        let outcome = self.run(command)?;
        // Who signs in for the first time has no name until now.
        let link = signs_in.map(|identity| self.get(&keys::link(&identity))).transpose()?.flatten();
        let note = note.map(|note| Note { user: link.map_or(note.user, |link| link.user), ..note });
        // A repeat under an Idempotency-Key writes nothing.
        if outcome.is_err() || self.writes.is_empty() && !is_bare {
            return Ok(outcome);
        }
        self.announce_collections(at)?;
        let mut is_logged = false;
        for rope in self.written_ropes() {
            let (before, after) = (self.view.get(&records::head(rope))?, self.get(&records::head(rope))?);
            self.reindex(rope, after.as_ref())?;
            if let (Some(head), None) = (&before, &after) {
                self.bury(head)?;
            }
            self.announce_title(before.as_ref(), after.as_ref(), at)?;
            let made = self.new_version(before.as_ref(), after.as_ref())?;
            changes.extend(differences(before.as_ref(), after.as_ref()));
            changes.extend(made.iter().flat_map(|made| made.changes.clone()));
            if let Some(entry) = note.as_ref().map(entry).or(made).filter(|_| !changes.is_empty()) {
                self.log(AuditEntry { rope: Some(rope), changes: std::mem::take(&mut changes), ..entry })?;
                is_logged = true;
            }
        }
        if let Some(note) = note.filter(|note| note.is_first && !is_logged) {
            self.log(AuditEntry { changes, ..entry(&note) })?;
        }
        Ok(outcome)
    }

    /// The entry for a version. A job commits one long after the call that started it, with no note.
    fn new_version(&self, before: Option<&Head>, after: Option<&Head>) -> Result<Option<AuditEntry>> {
        let is_new = |head: &&Head| before.is_none_or(|before| before.version != head.version);
        let Some(head) = after.filter(is_new) else { return Ok(None) };
        Ok(self.get(&records::version(head.id, head.version))?.map(|version| AuditEntry {
            number: 0,
            at: version.created_at,
            user: version.author.name().into(),
            token: None,
            address: None,
            call: None,
            rope: Some(head.id),
            changes: vec![format!("Version {}: {}", version.number, version.summary)],
        }))
    }

    fn log(&mut self, entry: AuditEntry) -> Result<()> {
        let kept = self.get(&records::settings())?.unwrap_or_default().audit_entries;
        let mut directory = self.get(&keys::directory())?.unwrap_or_default();
        let number = directory.audit_last + 1;
        self.put(keys::audit_entry(number), &AuditEntry { number, ..entry });
        let last_dropped = number.saturating_sub(kept).min(directory.audit_dropped + EVICTIONS_MAX);
        while directory.audit_dropped < last_dropped {
            directory.audit_dropped += 1;
            self.remove(keys::audit_entry(directory.audit_dropped))?;
        }
        directory.audit_last = number;
        self.put(keys::directory(), &directory);
        Ok(())
    }
}

fn entry(note: &Note) -> AuditEntry {
    AuditEntry {
        number: 0,
        at: note.at,
        user: note.user.name().into(),
        token: note.token.clone(),
        address: Some(note.address),
        call: Some(note.call.clone()),
        rope: note.rope,
        changes: Vec::new(),
    }
}

fn sign_in_of(command: &Command) -> Option<String> {
    let Command::Noted { command: Some(inner), .. } = command else { return None };
    let Command::Access(inner) = &**inner else { return None };
    if let AccessCommand::SignIn { person, .. } = &**inner { Some(person.identity.clone()) } else { None }
}

/// When a command was made, for those that delete titles with no note.
fn time_of(command: &Command) -> Option<Timestamp> {
    match command {
        Command::Library(command) => match **command {
            library::Command::Purge { at } | library::Command::DeleteFromTrash { at, .. } => Some(at),
            _ => None,
        },
        Command::Recording(command) => match **command {
            recordings::Command::Report { at, .. } => Some(at),
            _ => None,
        },
        _ => None,
    }
}

fn sentences(command: &Command) -> Vec<String> {
    match command {
        Command::Noted { command: Some(inner), .. } | Command::Once { command: Some(inner), .. } => {
            sentences(inner)
        }
        Command::Access(command) => command.sentences(),
        Command::Events(command) => command.sentences(),
        Command::Channels(command) => command.sentences(),
        Command::Library(command) => match &**command {
            library::Command::SetSettings { patch, min_replicas, own } => {
                let mut set = serde_json::json!(own);
                set["min_replicas"] = serde_json::json!(min_replicas);
                let own = set.as_object().into_iter().flatten().filter(|it| !it.1.is_null());
                let others = sentences(&Command::UpdateSettings { patch: *patch });
                others.into_iter().chain(own.map(|(name, to)| format!("Set {name} to {to}"))).collect()
            }
            other => other.sentences(),
        },
        Command::UpdateSettings { patch } => {
            let set = serde_json::json!(patch);
            set.as_object().into_iter().flatten().map(|(name, to)| format!("Set {name} to {to}")).collect()
        }
        Command::Cluster(cluster::Command::SetMinReplicas { patch, min_replicas }) => {
            let others = sentences(&Command::UpdateSettings { patch: *patch });
            [others, vec![format!("Set min_replicas to {min_replicas}")]].concat()
        }
        Command::Cluster(cluster::Command::Raise { version }) => {
            vec![format!("Raised the cluster version to {version}")]
        }
        Command::RegisterDisk { path, .. } => vec![format!("Added disk {path}")],
        Command::SetDiskService { force: true, .. } | Command::SetNodeService { force: true, .. } => {
            vec!["Forced it".into()]
        }
        _ => Vec::new(),
    }
}

fn differences(before: Option<&Head>, after: Option<&Head>) -> Vec<String> {
    let visibility = |head: &Head| if head.public { "public" } else { "private" };
    match (before, after) {
        (None, None) => Vec::new(),
        (None, Some(head)) => vec![format!("Made the {} title “{}”", visibility(head), head.title)],
        (Some(head), None) => vec![format!("Deleted “{}”", head.title)],
        (Some(old), Some(new)) => [
            (old.title != new.title).then(|| format!("Renamed “{}” to “{}”", old.title, new.title)),
            (old.public != new.public).then(|| format!("Made it {}", visibility(new))),
        ]
        .into_iter()
        .flatten()
        .collect(),
    }
}
