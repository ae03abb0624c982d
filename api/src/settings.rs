//! The settings that hold for the whole cluster.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::access::MetricsAudience;

/// The most that `replicas` can be set to.
pub const REPLICAS_MAX: u8 = 8;

/// What the cluster must be able to lose with no viewer stalling.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReserveSetting {
    /// A disk once three devices work, and until then nothing.
    Auto,
    /// Nothing.
    None,
    /// Any one disk.
    Disk,
    /// Any one node.
    Node,
}

/// The cluster's settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Settings {
    /// How many replicas each title should have, from 1 to 8.
    pub replicas: u8,
    /// What admission keeps room for.
    pub reserve: ReserveSetting,
    /// How many wrong passwords one address may try for one name in 15 minutes; 0 for no limit.
    pub login_attempts: u32,
    /// How many wrong passwords one address may try in 15 minutes in all; 0 for no limit.
    pub login_attempts_per_address: u32,
    /// How long a login to the console lasts.
    pub login_lifetime_s: u64,
    /// How many entries the audit log keeps.
    pub audit_entries: u64,
    /// Who may read `/metrics` without a token.
    pub metrics_open_to: MetricsAudience,
    /// How long a node may be absent before its replicas are made again elsewhere.
    pub repair_grace_s: u64,
    /// How long after one scrub of a disk the next starts; 0 for only on request.
    pub scrub_interval_s: u64,
    /// Whether replicas move from fuller disks to emptier ones.
    pub rebalance: bool,
    /// Whether a title in demand gains extra replicas.
    pub extra_replicas: bool,
    /// How long it keeps them once the demand has passed.
    pub extra_replica_hold_s: u64,
    /// How many reservations one user may have; 0 for no limit.
    pub sessions_per_user: u32,
    /// How many reservations anonymous viewers at one address may have; 0 for no limit.
    pub sessions_per_address: u32,
    /// How long a session's URLs last unused.
    pub ticket_idle_s: u64,
    /// How long a version is kept once an edit has replaced it.
    pub version_keep_s: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            replicas: 2,
            reserve: ReserveSetting::Auto,
            login_attempts: 10,
            login_attempts_per_address: 300,
            login_lifetime_s: 14 * 24 * 3600,
            audit_entries: 100_000,
            metrics_open_to: MetricsAudience::Private,
            repair_grace_s: 600,
            scrub_interval_s: 30 * 24 * 3600,
            rebalance: true,
            extra_replicas: true,
            extra_replica_hold_s: 3600,
            sessions_per_user: 500,
            sessions_per_address: 500,
            ticket_idle_s: 6 * 3600,
            version_keep_s: 30 * 24 * 3600,
        }
    }
}

/// Changes to the [`Settings`]. What is absent stays as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SettingsPatch {
    /// From 1 to 8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u8>,
    /// What admission keeps room for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reserve: Option<ReserveSetting>,
    /// How many wrong passwords one address may try for one name in 15 minutes; 0 for no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login_attempts: Option<u32>,
    /// How many wrong passwords one address may try in 15 minutes in all; 0 for no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub login_attempts_per_address: Option<u32>,
    /// How long a login to the console lasts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 315_360_000)]
    pub login_lifetime_s: Option<u64>,
    /// How many entries the audit log keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub audit_entries: Option<u64>,
    /// Who may read `/metrics` without a token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metrics_open_to: Option<MetricsAudience>,
    /// How long an absent node is waited for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repair_grace_s: Option<u64>,
    /// The time between scrubs; 0 for only on request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scrub_interval_s: Option<u64>,
    /// Whether replicas move to even out the disks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rebalance: Option<bool>,
    /// Whether a title in demand gains extra replicas.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_replicas: Option<bool>,
    /// How long they outlast the demand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extra_replica_hold_s: Option<u64>,
    /// How many reservations one user may have; 0 for no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions_per_user: Option<u32>,
    /// How many reservations anonymous viewers at one address may have; 0 for no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sessions_per_address: Option<u32>,
    /// How long a session's URLs last unused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ticket_idle_s: Option<u64>,
    /// How long old versions are kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version_keep_s: Option<u64>,
}

impl Settings {
    /// These, changed by `patch`.
    pub fn with(self, patch: SettingsPatch) -> Self {
        Self {
            replicas: patch.replicas.unwrap_or(self.replicas),
            reserve: patch.reserve.unwrap_or(self.reserve),
            login_attempts: patch.login_attempts.unwrap_or(self.login_attempts),
            login_attempts_per_address: patch
                .login_attempts_per_address
                .unwrap_or(self.login_attempts_per_address),
            login_lifetime_s: patch.login_lifetime_s.unwrap_or(self.login_lifetime_s),
            audit_entries: patch.audit_entries.unwrap_or(self.audit_entries),
            metrics_open_to: patch.metrics_open_to.unwrap_or(self.metrics_open_to),
            repair_grace_s: patch.repair_grace_s.unwrap_or(self.repair_grace_s),
            scrub_interval_s: patch.scrub_interval_s.unwrap_or(self.scrub_interval_s),
            rebalance: patch.rebalance.unwrap_or(self.rebalance),
            extra_replicas: patch.extra_replicas.unwrap_or(self.extra_replicas),
            extra_replica_hold_s: patch.extra_replica_hold_s.unwrap_or(self.extra_replica_hold_s),
            sessions_per_user: patch.sessions_per_user.unwrap_or(self.sessions_per_user),
            sessions_per_address: patch.sessions_per_address.unwrap_or(self.sessions_per_address),
            ticket_idle_s: patch.ticket_idle_s.unwrap_or(self.ticket_idle_s),
            version_keep_s: patch.version_keep_s.unwrap_or(self.version_keep_s),
        }
    }
}
