//! Where segments begin: at keyframes about four seconds apart, the same ones in aligned renditions.

use ropewalk_rope::{Medium, RopeTime};

use super::schedule::EARLY_END_MAX;
use crate::mp4::Lane;

const MILLISECOND: i64 = RopeTime::SECOND.0 / 1000;

/// What a segment should last.
pub(super) const TARGET: RopeTime = RopeTime(4000 * MILLISECOND);

/// A keyframe that comes slightly early beats waiting for the next.
const SHORTEST: RopeTime = RopeTime(3500 * MILLISECOND);

/// Less than this at the end of an interval goes with the segment before.
pub(super) const REMAINDER_MIN: RopeTime = RopeTime(500 * MILLISECOND);

/// Renditions in different timescales round the same moment differently.
pub(super) const TOLERANCE: RopeTime = RopeTime(2 * MILLISECOND);

/// For each rendition of one track, the times within its intervals at which a segment begins.
pub(super) fn choose(lanes: &[Lane]) -> Vec<Vec<RopeTime>> {
    // Aligned keyframes need not all open blocks in every rendition, so only those that do can be used.
    let mut shared: Vec<(&Lane, Vec<RopeTime>)> = Vec::new();
    let mut join = |lane| {
        let own = openings(lane);
        for (number, (_, theirs)) in shared.iter_mut().enumerate() {
            let common = intersection(theirs, &own);
            let bearable = longest_wait(theirs, lane).max(longest_wait(&own, lane)).max(TARGET + TARGET);
            if longest_wait(&common, lane) <= bearable + TOLERANCE {
                *theirs = common;
                return number;
            }
        }
        shared.push((lane, own));
        shared.len() - 1
    };
    let membership: Vec<_> = lanes.iter().map(&mut join).collect();
    membership.into_iter().map(|number| spaced(shared[number].0, &shared[number].1)).collect()
}

/// Makes one segment of the sound that goes on long after the picture, if a browser can hold it.
///
/// A video decoder that runs dry stalls playback until the player has fetched every last segment.
pub(super) fn join_tail(lane: &Lane, boundaries: &mut Vec<RopeTime>, picture_end: RopeTime) {
    /// A third of what Chromium buffers of audio.
    const TAIL_BYTES_MAX: f64 = (4 << 20) as f64;
    let tail = lane.duration() - picture_end;
    let tail_bytes =
        lane.bytes_before(lane.block_count()) as f64 * tail.seconds() / lane.duration().seconds();
    if lane.medium() == Medium::Audio && tail > EARLY_END_MAX && tail_bytes <= TAIL_BYTES_MAX {
        boundaries.retain(|&time| time <= picture_end);
    }
}

/// The times at which a block opens with a keyframe, ascending.
fn openings(lane: &Lane) -> Vec<RopeTime> {
    let mut times = Vec::new();
    for run in &lane.runs {
        for block in run.entries().iter().filter(|block| block.starts_with_keyframe()) {
            let time = run.time_at(block.first_shown());
            if run.at.contains(&time) && times.last() < Some(&time) {
                times.push(time);
            }
        }
    }
    times
}

fn intersection(first: &[RopeTime], second: &[RopeTime]) -> Vec<RopeTime> {
    let in_second = |time: &RopeTime| {
        let nearest = second.get(second.partition_point(|&other| other < *time - TOLERANCE));
        nearest.is_some_and(|&other| other <= *time + TOLERANCE)
    };
    first.iter().copied().filter(in_second).collect()
}

/// The longest stretch of `lane` with none of `times`.
fn longest_wait(times: &[RopeTime], lane: &Lane) -> RopeTime {
    let (mut last, mut longest) = (RopeTime::ZERO, RopeTime::ZERO);
    for time in times.iter().copied().chain([lane.duration()]) {
        (last, longest) = (time, longest.max(time - last));
    }
    longest
}

fn spaced(lane: &Lane, openings: &[RopeTime]) -> Vec<RopeTime> {
    let (mut chosen, mut openings) = (Vec::new(), openings.iter().copied().peekable());
    for run in &lane.runs {
        let mut last = run.at.start;
        while let Some(time) = openings.next_if(|&time| time < run.at.end) {
            if time - last >= SHORTEST && run.at.end - time >= REMAINDER_MIN {
                chosen.push(time);
                last = time;
            }
        }
    }
    chosen
}
