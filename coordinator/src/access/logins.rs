//! Passwords: Argon2id on one thread at a time, behind a bounded queue and a limit on attempts.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Instant;

use argon2::password_hash::{Error, SaltString};
use argon2::{Argon2, PasswordHash, PasswordHasher, PasswordVerifier};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use ropewalk_api::{Problem, ProblemKind, Settings, random_id};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::attempts::Attempts;
use super::outage::OutageLogins;
use crate::register;

const PASSWORD_CHARS: RangeInclusive<usize> = 8..=256;
/// A lecture hall that logs in at once.
const WAITING_MAX: usize = 512;

pub struct Logins {
    waiting: Semaphore,
    /// One hash takes 19 MiB and a core, which viewers need more.
    working: Arc<Semaphore>,
    attempts: Mutex<Attempts>,
    checks: IntCounterVec,
    /// Counts tokens, share links and grants that are unknown, expired or revoked.
    pub refused_secrets: IntCounter,
    pub outage: OutageLogins,
}

impl Logins {
    pub fn new(registry: &Registry) -> Self {
        let checks = Opts::new("ropewalk_password_checks_total", "Passwords that callers gave, by outcome");
        let checks = register(registry, IntCounterVec::new(checks, &["outcome"]));
        for outcome in ["right", "wrong", "limited"] {
            checks.with_label_values(&[outcome]);
        }
        let refused = IntCounter::new(
            "ropewalk_refused_credentials_total",
            "Requests with a token, share link or grant that is unknown, expired or revoked",
        );
        Self {
            waiting: Semaphore::new(WAITING_MAX),
            working: Arc::new(Semaphore::new(1)),
            attempts: Mutex::default(),
            checks,
            refused_secrets: register(registry, refused),
            outage: OutageLogins::default(),
        }
    }

    /// The hash to store for a new password, as a PHC string, which names its own parameters.
    pub async fn hash(&self, password: String) -> Result<String, Problem> {
        if !PASSWORD_CHARS.contains(&password.chars().count()) {
            let (least, most) = PASSWORD_CHARS.into_inner();
            let detail = format!("a password must have from {least} to {most} characters");
            return Err(ProblemKind::BadRequest.because(detail));
        }
        self.run(self.queue()?, move || hash(&password)).await
    }

    /// Whether `password` has the hash `stored`. Without one it takes as long, and says no.
    pub async fn verify(
        &self,
        settings: &Settings,
        name: &str,
        address: IpAddr,
        password: String,
        stored: Option<String>,
    ) -> Result<bool, Problem> {
        let place = self.queue()?;
        // A new password starts a new count, on every coordinator.
        let name = &format!("{name}\n{}", stored.as_deref().unwrap_or_default());
        let charged = self.attempts.lock().charge(Instant::now(), settings, name, address);
        if let Err(wait) = charged {
            self.checks.with_label_values(&["limited"]).inc();
            let wait_s = wait.as_secs() as u32 + 1;
            let detail = format!("too many wrong passwords; try again in {} min", wait_s.div_ceil(60));
            return Err(Problem {
                retry_after_s: Some(wait_s),
                ..ProblemKind::TooManyRequests.because(detail)
            });
        }
        let check = move || match stored {
            None => hash(&password).map(|_| false),
            Some(stored) => Ok(Argon2::default()
                .verify_password(password.as_bytes(), &PasswordHash::new(&stored)?)
                .is_ok()),
        };
        let is_right = self.run(place, check).await?;
        if is_right {
            self.attempts.lock().refund(name, address);
        } else {
            // Not the name: people type their password into that field.
            tracing::info!(%address, "refused a wrong name or password");
        }
        self.checks.with_label_values(&[if is_right { "right" } else { "wrong" }]).inc();
        Ok(is_right)
    }

    fn queue(&self) -> Result<SemaphorePermit<'_>, Problem> {
        let busy = |_| ProblemKind::Unavailable.because("too many people are logging in; try again shortly");
        self.waiting.try_acquire().map_err(busy)
    }

    async fn run<T: Send + 'static>(
        &self,
        _place: SemaphorePermit<'_>,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Problem> {
        // The thread holds the turn, since it goes on if the client leaves.
        let turn = self.working.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(), turn).0).await;
        let result = done.map_err(|error| ProblemKind::Internal.because(error))?;
        result.map_err(|error| ProblemKind::Internal.because(format!("cannot hash the password: {error}")))
    }
}

fn hash(password: &str) -> Result<String, Error> {
    let salt = SaltString::encode_b64(&random_id::<[u8; 16]>())?;
    Ok(Argon2::default().hash_password(password.as_bytes(), &salt)?.to_string())
}
