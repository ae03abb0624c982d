//! A file on a media disk, read and written with direct I/O. Every call here blocks.

use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};

use ropewalk_placement::Extents;
use ropewalk_rope::strand::ALIGNMENT_BYTES;
use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::fiemap;
use crate::memory::pool::{PAGE_BYTES, Page, Pieces, Pool};

#[derive(Debug)]
pub(crate) struct DirectFile(OwnedFd);

impl DirectFile {
    pub fn open(directory: impl AsFd, name: &str) -> io::Result<Self> {
        Self::open_with(directory, name, OFlags::RDONLY)
    }

    pub fn create(directory: impl AsFd, name: &str) -> io::Result<Self> {
        Self::open_with(directory, name, OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC)
    }

    fn open_with(directory: impl AsFd, name: &str, flags: OFlags) -> io::Result<Self> {
        let open =
            |more| rustix::fs::openat(&directory, name, flags | more | OFlags::CLOEXEC, Mode::from(0o640));
        match open(OFlags::DIRECT) {
            // The file system has no direct I/O.
            Err(Errno::INVAL) => open(OFlags::empty()),
            opened => opened,
        }
        .map(Self)
        .map_err(io::Error::from)
    }

    /// Whether its file system took the request for direct I/O.
    pub fn is_direct(&self) -> bool {
        rustix::fs::fcntl_getfl(&self.0).is_ok_and(|flags| flags.contains(OFlags::DIRECT))
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        Ok(rustix::fs::fstat(&self.0)?.st_size as u64)
    }

    /// Claims `range` in one go, so that files which are written side by side don't interleave.
    pub fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        let length = range.end - range.start;
        match retry_on_intr(|| rustix::fs::fallocate(&self.0, FallocateFlags::empty(), range.start, length)) {
            Err(Errno::OPNOTSUPP) => Ok(()),
            done => Ok(done?),
        }
    }

    /// Where it lies, if the file system tells.
    pub fn extents(&self, partition_start_bytes: u64) -> Option<Extents> {
        fiemap::extents(self.0.as_fd(), partition_start_bytes)
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::fsync(&self.0)?)
    }

    /// Any range: what direct I/O needs around it is read too, and left out of the result.
    pub fn read(&self, pool: &Pool, range: Range<u64>) -> io::Result<Pieces> {
        let start = range.start - range.start % ALIGNMENT_BYTES;
        let pages = self.read_pages(pool, start..range.end)?;
        Ok(Pieces::of_pages(pages, (range.start - start) as usize, (range.end - range.start) as usize))
    }

    /// The first `length` bytes, by way of the kernel's cache, where they outlast this process. Nobody else may
    /// be reading the file.
    pub fn read_cached(&self, length: u64) -> io::Result<Vec<u8>> {
        let flags = rustix::fs::fcntl_getfl(&self.0)?;
        // Or the kernel would read on into the blocks. It is only advice, which a file system may refuse.
        let _ = rustix::fs::fadvise(&self.0, 0, None, rustix::fs::Advice::Random);
        rustix::fs::fcntl_setfl(&self.0, flags - OFlags::DIRECT)?;
        let (mut bytes, mut done) = (vec![0; length as usize], 0);
        while done < bytes.len() {
            match retry_on_intr(|| rustix::io::pread(&self.0, &mut bytes[done..], done as u64))? {
                0 => return Err(cut_short()),
                count => done += count,
            }
        }
        rustix::fs::fcntl_setfl(&self.0, flags)?;
        Ok(bytes)
    }

    /// A range whose start is aligned.
    pub fn read_pages(&self, pool: &Pool, range: Range<u64>) -> io::Result<Vec<Page>> {
        let mut pages = pool.take((range.end.next_multiple_of(ALIGNMENT_BYTES) - range.start) as usize);
        self.read_into(&mut pages, 0, range).map(|()| pages)
    }

    /// The same, into `pages` from their aligned byte `at` on.
    pub fn read_into(&self, pages: &mut [Page], at: usize, range: Range<u64>) -> io::Result<()> {
        let length = (range.end.next_multiple_of(ALIGNMENT_BYTES) - range.start) as usize;
        let mut skip = at % PAGE_BYTES;
        let mut slices: Vec<_> = pages[at / PAGE_BYTES..]
            .iter_mut()
            .zip(lengths(skip + length))
            .map(|(page, end)| IoSliceMut::new(&mut page.as_mut()[std::mem::take(&mut skip)..end]))
            .collect();
        let (mut rest, mut offset) = (&mut slices[..], range.start);
        while offset < range.end {
            let count = retry_on_intr(|| rustix::io::preadv(&self.0, rest, offset))?;
            if count == 0 {
                return Err(cut_short());
            }
            IoSliceMut::advance_slices(&mut rest, count);
            offset += count as u64;
        }
        Ok(())
    }

    /// Writes the first `length` bytes of `pages`. The offset and the length are aligned.
    pub fn write(&self, pages: &[Page], length: usize, mut offset: u64) -> io::Result<()> {
        let mut slices: Vec<_> = pages
            .iter()
            .zip(lengths(length))
            .map(|(page, length)| IoSlice::new(&page.as_ref()[..length]))
            .collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let count = retry_on_intr(|| rustix::io::pwritev(&self.0, rest, offset))?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, count);
            offset += count as u64;
        }
        Ok(())
    }
}

fn cut_short() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the file is cut short")
}

/// How much of each page `total` bytes use.
fn lengths(total: usize) -> impl Iterator<Item = usize> {
    (0..total).step_by(PAGE_BYTES).map(move |done| (total - done).min(PAGE_BYTES))
}
