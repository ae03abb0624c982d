//! Measures a device at start-up, before its scheduler takes over.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ropewalk_placement::{DiskModel, Extents, Measurements};
use ropewalk_rope::strand::ALIGNMENT_BYTES;

use super::direct_file::DirectFile;
use crate::memory::pool::Pool;

/// Something to read on a disk that has no strands yet.
const PROBE: &str = "probe";
const PROBE_BYTES_MAX: u64 = 64 << 20;
const TRANSFER_BYTES: u64 = 16 << 20;
pub(crate) const STRANDS_MAX: usize = 48;
const POSITIONINGS_MAX: usize = 200;
const TRANSFERS_MAX: usize = 5;
/// What checking a known model reads, and how far from the model the result may be.
const CHECKED_POSITIONINGS: usize = 12;
const CHECKED_BYTES: u64 = 8 << 20;
const CHECKED_RATIO_MAX: f64 = 1.6;
const QUEUE_DEPTH_MAX: usize = 8;
/// A deeper queue delays urgent reads, so it must gain at least this much.
const DEPTH_GAIN_MIN: f64 = 1.25;

/// When each step must stop, from the start. With the reads then in progress, all fits in 5 s.
const OPENED_BY: Duration = Duration::from_millis(1000);
const POSITIONED_BY: Duration = Duration::from_millis(2800);
const TRANSFERRED_BY: Duration = Duration::from_millis(3400);
const QUEUED_BY: Duration = Duration::from_millis(4000);

/// Small reads that are this quick, and for which the kernel counts no I/O, came from memory.
const MEMORY_READ_S_MAX: f64 = 50e-6;

/// A directory on the device.
pub(crate) struct Site<'a> {
    /// Where the probe file is kept.
    pub root: BorrowedFd<'a>,
    /// Where it is written.
    pub incoming: BorrowedFd<'a>,
    pub strands: BorrowedFd<'a>,
    /// Some of the files in `strands`.
    pub strand_names: Vec<String>,
    pub free_bytes: u64,
    pub partition_start_bytes: u64,
}

struct Target {
    file: DirectFile,
    extents: Option<Extents>,
    size_bytes: u64,
}

impl Target {
    /// An aligned place with `length` bytes after it.
    fn anywhere(&self, length: u64) -> u64 {
        fastrand::u64(..=(self.size_bytes - length) / ALIGNMENT_BYTES) * ALIGNMENT_BYTES
    }
}

/// The model of the device under `sites`, or why reading from it would not show that.
pub(crate) fn measure(sites: &[Site], stroke_bytes: u64) -> Result<DiskModel, String> {
    let (began, pool) = (Instant::now(), Pool::default());
    let targets = targets(sites, &pool, began + OPENED_BY);
    if targets.is_empty() {
        return Err("it has no file to read, and none can be written".into());
    }
    if !targets.iter().all(|target| target.file.is_direct()) {
        return Err("its file system refuses direct I/O".into());
    }
    let (mut measured, fetched_before) =
        (Measurements { stroke_bytes, ..Measurements::default() }, fetched_bytes());
    measured.positionings =
        positionings(&targets, &pool, stroke_bytes, POSITIONINGS_MAX, began + POSITIONED_BY);
    let fetched = fetched_bytes().zip(fetched_before).map(|(after, before)| after.saturating_sub(before));
    if came_from_memory(&measured.positionings, fetched) {
        return Err("its file system serves direct reads from a cache".into());
    }
    let longest = targets.iter().map(|target| target.size_bytes).max().unwrap_or(0);
    let length = TRANSFER_BYTES.min(longest / 2);
    let long: Vec<_> = targets.iter().filter(|target| target.size_bytes >= 2 * length).collect();
    measured.transfers = transfers(&long, &pool, length, began + TRANSFERRED_BY);
    let mut model = DiskModel::fit(&measured);

    // Reads long enough that positioning is a small part of them, as the scheduler's are.
    let length =
        ((8.0 * model.ordered_positioning_s(1) * model.transfer_bytes_per_s) as u64).max(1 << 20).min(length);
    let rate_at = |depth| queued_rate(&long, &pool, length, depth, began + QUEUED_BY);
    let mut best = rate_at(1);
    while model.queue_depth < QUEUE_DEPTH_MAX {
        let deeper = rate_at(2 * model.queue_depth);
        if best == 0.0 || deeper < best * DEPTH_GAIN_MIN {
            break;
        }
        (best, model.queue_depth) = (deeper, 2 * model.queue_depth);
        model.transfer_bytes_per_s = model.transfer_bytes_per_s.max(deeper);
    }
    Ok(model)
}

/// Whether a few reads, which take a hard drive a quarter of a second, are about as quick as `model` says.
pub(crate) fn agrees_with(sites: &[Site], model: &DiskModel) -> bool {
    let (deadline, pool) = (Instant::now() + OPENED_BY, Pool::default());
    let targets = targets(sites, &pool, deadline);
    let Some(longest) = targets.iter().max_by_key(|target| target.size_bytes) else { return false };
    let samples = positionings(&targets, &pool, model.stroke_bytes, CHECKED_POSITIONINGS, deadline);
    let expected_s: f64 = samples.iter().map(|sample| model.positioning_s(0, sample.0.max(1))).sum();
    let seeking = samples.iter().map(|sample| sample.1).sum::<f64>() / expected_s;
    let rate = transfers(&[longest], &pool, CHECKED_BYTES.min(longest.size_bytes / 2), Instant::now());
    // A drive's inner tracks have half the rate of its outer ones.
    let rates =
        model.transfer_bytes_per_s_min / CHECKED_RATIO_MAX..model.transfer_bytes_per_s * CHECKED_RATIO_MAX;
    (1.0 / CHECKED_RATIO_MAX..CHECKED_RATIO_MAX).contains(&seeking)
        && rate.first().is_some_and(|it| rates.contains(it))
}

/// How much the kernel has fetched from storage for this thread, if it keeps count.
fn fetched_bytes() -> Option<u64> {
    let counts = std::fs::read_to_string("/proc/thread-self/io").ok()?;
    counts.lines().find_map(|line| line.strip_prefix("read_bytes:")?.trim().parse().ok())
}

/// Neither sign is enough alone: FUSE and network file systems count no I/O, and some drives are that quick.
fn came_from_memory(positionings: &[(u64, f64)], fetched_bytes: Option<u64>) -> bool {
    let count = positionings.len();
    let quick_count = positionings.iter().filter(|sample| sample.1 < MEMORY_READ_S_MAX).count();
    2 * quick_count > count && fetched_bytes.is_some_and(|bytes| 2 * bytes < count as u64 * ALIGNMENT_BYTES)
}

/// Each directory's probe file, and strands, which lie all over the disk.
fn targets(sites: &[Site], pool: &Pool, deadline: Instant) -> Vec<Target> {
    let mut targets = Vec::new();
    for site in sites {
        let probe = DirectFile::open(site.root, PROBE).or_else(|_| write_probe(site, pool, deadline));
        let names = site.strand_names.iter().take(STRANDS_MAX / sites.len());
        let strands =
            names.take_while(|_| Instant::now() < deadline).map(|name| DirectFile::open(site.strands, name));
        for file in [probe].into_iter().chain(strands).flatten() {
            let size_bytes = file.size_bytes().unwrap_or(0);
            let extents = file.extents(site.partition_start_bytes);
            targets.extend((size_bytes >= 64 * ALIGNMENT_BYTES).then_some(Target {
                file,
                extents,
                size_bytes,
            }));
        }
    }
    targets
}

fn write_probe(site: &Site, pool: &Pool, deadline: Instant) -> io::Result<DirectFile> {
    const STEP: u64 = 1 << 20;
    let file = DirectFile::create(site.incoming, PROBE)?;
    let mut pages = pool.take(STEP as usize);
    // Random, or a compressing file system would have nothing to read.
    pages.iter_mut().for_each(|page| fastrand::Rng::new().fill(page.as_mut()));
    let steps = (site.free_bytes / 50).clamp(STEP, PROBE_BYTES_MAX) / STEP;
    let written = (0..steps)
        .take_while(|&step| step == 0 || Instant::now() < deadline)
        .try_for_each(|step| file.write(&pages, STEP as usize, step * STEP))
        .and_then(|()| file.sync());
    match written {
        Ok(()) => rustix::fs::renameat(site.incoming, PROBE, site.root, PROBE)?,
        Err(_) => rustix::fs::unlinkat(site.incoming, PROBE, rustix::fs::AtFlags::empty())?,
    }
    written.map(|()| file)
}

fn positionings(
    targets: &[Target],
    pool: &Pool,
    stroke_bytes: u64,
    count: usize,
    deadline: Instant,
) -> Vec<(u64, f64)> {
    let (mut samples, mut head, mut target) = (Vec::new(), None, &targets[0]);
    for _ in (0..count).take_while(|_| Instant::now() < deadline) {
        // Staying in a file now and then gives short distances too.
        if fastrand::u8(..3) > 0 {
            target = &targets[fastrand::usize(..targets.len())];
        }
        let offset = target.anywhere(ALIGNMENT_BYTES);
        let position = target.extents.as_ref().map(|extents| extents.span(offset..offset + 1).start);
        let distance =
            head.zip(position).map_or(stroke_bytes / 3, |(from, to): (u64, u64)| from.abs_diff(to));
        let began = Instant::now();
        if target.file.read_pages(pool, offset..offset + ALIGNMENT_BYTES).is_ok() {
            samples.push((distance, began.elapsed().as_secs_f64()));
        }
        head = position;
    }
    samples
}

fn transfers(targets: &[&Target], pool: &Pool, length: u64, deadline: Instant) -> Vec<f64> {
    // Touched now, so that page faults are not taken for the disk's time.
    pool.take(length as usize).iter_mut().for_each(|page| page.as_mut().fill(0));
    let timed = |target: &Target| {
        let start = target.anywhere(length + ALIGNMENT_BYTES) + ALIGNMENT_BYTES;
        target.file.read_pages(pool, start - ALIGNMENT_BYTES..start).ok()?;
        let began = Instant::now();
        target.file.read_pages(pool, start..start + length).ok()?;
        Some(length as f64 / began.elapsed().as_secs_f64().max(1e-6))
    };
    let turns = targets.iter().rev().cycle().take(TRANSFERS_MAX).enumerate();
    turns
        .take_while(|(turn, _)| *turn == 0 || Instant::now() < deadline)
        .filter_map(|(_, target)| timed(target))
        .collect()
}

/// The rate with `depth` readers at once, or zero if time is up.
fn queued_rate(targets: &[&Target], pool: &Pool, length: u64, depth: usize, deadline: Instant) -> f64 {
    let (began, bytes) = (Instant::now(), AtomicU64::new(0));
    let until = deadline.min(began + Duration::from_millis(150));
    let read_on = || {
        for _ in (0..32 / depth).take_while(|_| Instant::now() < until) {
            let target = targets[fastrand::usize(..targets.len())];
            let start = target.anywhere(length);
            if target.file.read_pages(pool, start..start + length).is_ok() {
                bytes.fetch_add(length, Ordering::Relaxed);
            }
        }
    };
    std::thread::scope(|scope| (0..depth).for_each(|_| drop(scope.spawn(read_on))));
    bytes.into_inner() as f64 / began.elapsed().as_secs_f64().max(1e-6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_quick_reads_that_fetch_nothing_came_from_memory() {
        let judge = |time_s, fetched_bytes| came_from_memory(&[(0, time_s); 200], fetched_bytes);
        assert!(judge(3e-6, Some(0)) && judge(3e-6, Some(20 * 4096)));
        assert!(!judge(20e-6, Some(200 * 4096)), "a fast drive, or a virtual one");
        assert!(!judge(5e-3, Some(0)), "a drive behind FUSE");
        assert!(!judge(3e-6, None), "a kernel that keeps no count");
    }
}
