//! The bytes of each file of a rope version.
//!
//! A [`plan::ContentPlan`] lays a version out as an MP4 and as segments, and a [`files::File`] is one of
//! those. What is not simply stored is built here and kept in a [`cache`]. Nothing here is reserved, and
//! nothing here knows who is watching.

mod cache;
mod extras;
pub(crate) mod files;
pub(crate) mod plan;
pub(crate) mod render;
pub(crate) mod track;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::Playable;

use self::cache::Caches;
use self::plan::{ContentPlan, PlanKey};
use crate::replica::ReplicaAccess;
use crate::replica::holds::ReplicaHolds;

/// How long a plan stays open after its last newcomer, since another is likely.
const LINGER: Duration = Duration::from_secs(2);

/// The plans that are open on a node, and what has been built from them.
pub(crate) struct Content {
    access: ReplicaAccess,
    plans: Mutex<HashMap<String, Opened>>,
    caches: Arc<Caches>,
}

struct Opened {
    plan: Weak<ContentPlan>,
    lingering: Option<(Instant, Arc<ContentPlan>)>,
}

impl Content {
    pub fn new(access: ReplicaAccess) -> Self {
        Self { caches: Caches::new(access.disks.memory_bytes()).into(), access, plans: Mutex::default() }
    }

    pub fn find_plan(&self, key: &PlanKey) -> Option<Arc<ContentPlan>> {
        let name = key.name();
        self.plans.lock().get(&name)?.plan.upgrade()
    }

    /// The plan of `playable`. It holds its strands from now on, and reads nothing.
    pub fn plan(&self, key: &PlanKey, playable: &Arc<Playable>) -> Arc<ContentPlan> {
        let name = key.name();
        let known = self.plans.lock().get(&name).and_then(|opened| opened.plan.upgrade());
        let known = known.filter(|known| {
            known.playable.recording == playable.recording && known.playable.timeline == playable.timeline
        });
        let plan = known.unwrap_or_else(|| {
            let holds = ReplicaHolds::new(&self.access, playable);
            ContentPlan::new(key, playable.clone(), self.caches.clone(), holds).into()
        });
        let opened = Opened { plan: Arc::downgrade(&plan), lingering: Some((Instant::now(), plan.clone())) };
        // Bound to a name, so that its strands are let go outside the lock.
        let _before = self.plans.lock().insert(name, opened);
        plan
    }

    pub fn sweep(&self, now: Instant) {
        let mut ended = Vec::new();
        self.plans.lock().retain(|_, opened| {
            ended.extend(opened.lingering.take_if(|it| now > it.0 + LINGER));
            opened.plan.strong_count() > 0
        });
    }
}
