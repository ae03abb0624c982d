//! The FIEMAP ioctl: where a file's bytes really lie.

use std::os::fd::{AsRawFd, BorrowedFd};

use ropewalk_placement::{Extent, Extents};

const FS_IOC_FIEMAP: u32 = 0xC020_660B;
const LAST: u32 = 0x1;
/// The place is unknown, or the bytes are compressed.
const MEANINGLESS: u32 = 0x2 | 0x8;
const BATCH: usize = 256;
/// A file in more pieces than this is mapped no further; it is far beyond any bound already.
const EXTENTS_MAX: usize = 1 << 16;

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct RawExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved_words: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
struct Request {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
    extents: [RawExtent; BATCH],
}

pub(crate) fn extents(file: BorrowedFd<'_>, partition_start_bytes: u64) -> Option<Extents> {
    let (mut list, mut start) = (Vec::new(), 0);
    while list.len() < EXTENTS_MAX {
        let extents = [RawExtent::default(); BATCH];
        let mut request = Request {
            start,
            length: u64::MAX - start,
            flags: 0,
            mapped: 0,
            capacity: BATCH as u32,
            reserved: 0,
            extents,
        };
        // SAFETY: `Request` has the layout of the kernel's `struct fiemap`, followed by room for the
        // `capacity` extents that the kernel may write, and it outlives the call.
        if unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP as _, &raw mut request) } != 0 {
            return None;
        }
        let mapped = request.extents.get(..request.mapped as usize)?;
        if mapped.iter().any(|extent| extent.flags & MEANINGLESS != 0) {
            return None;
        }
        list.extend(mapped.iter().map(|extent| Extent {
            offset_bytes: extent.logical,
            position_bytes: partition_start_bytes + extent.physical,
        }));
        match mapped.last() {
            Some(last) if last.flags & LAST == 0 => start = last.logical + last.length,
            _ => break,
        }
    }
    Extents::new(list)
}
