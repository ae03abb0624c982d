//! What viewers do about refusals and dropped connections, and when they leave or seek together.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use tokio::time::{Instant, sleep};

use crate::http;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(500);

/// What an [`Audience`](super::Audience) does besides watching. By default, none of it.
#[derive(Debug, Clone, Copy, Default, Args)]
#[non_exhaustive]
pub struct Habits {
    /// Ask again when Retry-After says; the wait counts as start-up.
    #[arg(long)]
    pub retry: bool,
    /// Leave after this long on average. A newcomer then takes the place, and the next URL.
    #[arg(long)]
    pub stay_s: Option<f64>,
    /// Those who seek do so once, at this second of the run or as soon as they have started.
    #[arg(long)]
    pub seek_at_s: Option<f64>,
    /// After a dropped connection, keep trying for this long.
    #[arg(long, default_value_t = 0.0)]
    pub reconnect_s: f64,
}

impl Habits {
    pub(super) fn check(&self) -> Result<()> {
        for (flag, value, least) in [
            ("stay-s", self.stay_s, 0.01),
            ("seek-at-s", self.seek_at_s, 0.0),
            ("reconnect-s", Some(self.reconnect_s), 0.0),
        ] {
            ensure!(
                value.is_none_or(|it| (least..=1e7).contains(&it)),
                "--{flag} must be between {least} and 10000000"
            );
        }
        Ok(())
    }

    /// Waits before another try, or gives `error` back if it is time to give up. As in a browser, an error status is final.
    pub(super) async fn pause_after(&self, error: anyhow::Error, since: Instant) -> Result<()> {
        if http::is_status(&error) || since.elapsed().as_secs_f64() >= self.reconnect_s {
            return Err(error);
        }
        sleep(RECONNECT_INTERVAL).await;
        Ok(())
    }
}
