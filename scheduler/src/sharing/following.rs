//! Sharers of striped lanes, who tell each disk where they are.

use std::time::Duration;

use super::group::SharerId;
use super::{BlockSource, Sharing};

impl<S: BlockSource> Sharing<S> {
    /// Says where the sharer's next turn starts.
    pub(super) fn aim(&mut self, id: SharerId, at_s: f64) {
        let Some(group) = self.streams.get(&id).and_then(|stream| self.groups.get_mut(stream)) else {
            return;
        };
        if let (Some(plan), Some(sharer)) = (&group.plan, group.sharers.get_mut(&id)) {
            sharer.aim(at_s, plan);
        }
    }

    /// The sharer has taken all that is due before `at_s`. The stream follows whoever is furthest on.
    pub(super) fn follow(&mut self, now: Duration, id: SharerId, at_s: f64) {
        let Some(&stream) = self.streams.get(&id) else { return };
        self.group_mut(stream).follow(now.as_secs_f64(), id, at_s);
        // Now, since its next unit must be read before it asks for that.
        self.separate_if_lost(now, id);
        let stream = self.streams[&id];
        self.activity.has_work |= self.scheduler.follow(now, stream, at_s);
        self.drop_unheld(stream);
        self.absorb(now, stream);
        self.review(now, stream);
    }
}
