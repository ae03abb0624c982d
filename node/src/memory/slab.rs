//! Memory straight from the kernel, which is zeroed and is not resident until it is used.
//!
//! An allocator may clear so large a block by hand, and the disk would wait for that.

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

const HUGE_PAGE_BYTES: usize = 2 << 20;
pub(crate) const SLAB_BYTES: usize = 16 << 20;
/// With room to start at a huge page.
const MAPPED_BYTES: usize = SLAB_BYTES + HUGE_PAGE_BYTES;

#[derive(Debug)]
struct Mapping(NonNull<u8>);

// SAFETY: it only unmaps its memory, which any thread may do.
unsafe impl Send for Mapping {}
// SAFETY: a shared one does nothing.
unsafe impl Sync for Mapping {}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is what was mapped, and no part of it is left.
        let _ = unsafe { mm::munmap(self.0.as_ptr().cast(), MAPPED_BYTES) };
    }
}

/// A part of a mapping, which no other overlaps. The default is empty.
#[derive(Debug, Default)]
pub(crate) struct Slab {
    mapping: Option<Arc<Mapping>>,
    offset: usize,
    length: usize,
}

impl Slab {
    pub fn map() -> Self {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks the place, so nothing that exists is replaced.
        let mapped = unsafe { mm::mmap_anonymous(ptr::null_mut(), MAPPED_BYTES, access, MapFlags::PRIVATE) };
        let Some(start) = mapped.ok().and_then(|start| NonNull::new(start.cast::<u8>())) else {
            handle_alloc_error(Layout::new::<[u8; MAPPED_BYTES]>())
        };
        // Huge pages make pinning a buffer for direct I/O much cheaper. Without them it still works.
        // SAFETY: the range was just mapped, and the advice changes none of its contents.
        let _ = unsafe { mm::madvise(start.as_ptr().cast(), MAPPED_BYTES, Advice::LinuxHugepage) };
        let offset = start.addr().get().next_multiple_of(HUGE_PAGE_BYTES) - start.addr().get();
        Self { mapping: Some(Arc::new(Mapping(start))), offset, length: SLAB_BYTES }
    }

    /// Has another thread make a new slab resident. If that fails, it becomes so when it is used.
    pub fn warm(&self) {
        let Some(mapping) = self.mapping.clone() else { return };
        let range = self.offset..self.offset + self.length;
        let _ = std::thread::Builder::new().name("pool-warm".into()).spawn(move || {
            // In steps, since nobody can map or unmap anything during one.
            for offset in range.step_by(HUGE_PAGE_BYTES) {
                let start = mapping.0.as_ptr().wrapping_add(offset);
                // SAFETY: the mapping is alive, and the advice changes none of its contents.
                let _ = unsafe { mm::madvise(start.cast(), HUGE_PAGE_BYTES, Advice::LinuxPopulateWrite) };
            }
        });
    }

    /// Takes `length` bytes off the front, if it has as many.
    pub fn split_to(&mut self, length: usize) -> Option<Self> {
        self.length = self.length.checked_sub(length)?;
        self.offset += length;
        Some(Self { mapping: self.mapping.clone(), offset: self.offset - length, length })
    }

    fn start(&self) -> *mut u8 {
        self.mapping.as_ref().map_or(NonNull::dangling(), |it| it.0).as_ptr().wrapping_add(self.offset)
    }
}

impl AsRef<[u8]> for Slab {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the range is within a mapping that it keeps alive, and only it can write there.
        unsafe { std::slice::from_raw_parts(self.start(), self.length) }
    }
}

impl AsMut<[u8]> for Slab {
    fn as_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and it is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.length) }
    }
}
