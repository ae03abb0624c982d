//! Aligned memory for direct I/O, recycled so that reading costs no allocation and no page faults.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::cache::Cache;
use super::slab::{SLAB_BYTES, Slab};

/// The unit in which memory is handed out.
pub(crate) const PAGE_BYTES: usize = 64 << 10;
/// Room is made for this part of the limit at a time, since that looks at every block.
const BATCH_DIVISOR: usize = 64;
/// The first use of memory can take a second a gigabyte in a virtual machine, and the disk would wait
/// for that. So a pool that has grown this far keeps a few slabs warm ahead of its need.
const WARM_FROM_BYTES: usize = 64 << 20;
const WARM_SLABS: usize = 3;

/// Grows to the most that was ever in use at once. Its users keep to their budgets, and what they leave
/// of its limit is the cache's.
#[derive(Debug, Clone)]
pub(crate) struct Pool(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    stock: Mutex<Stock>,
    cache: Cache,
    limit_bytes: usize,
}

impl Default for Pool {
    fn default() -> Self {
        Self::new(usize::MAX)
    }
}

#[derive(Debug, Default)]
struct Stock {
    free: Vec<Slab>,
    untouched: VecDeque<Slab>,
    touched_bytes: usize,
}

impl Stock {
    fn page(&mut self) -> Slab {
        if let Some(page) = self.free.pop() {
            return page;
        }
        self.touched_bytes += PAGE_BYTES;
        loop {
            match self.untouched.front_mut().map(|slab| slab.split_to(PAGE_BYTES)) {
                Some(Some(page)) => return page,
                Some(None) => drop(self.untouched.pop_front()),
                None => self.untouched.push_back(Slab::map()),
            }
        }
    }

    fn warm_ahead(&mut self, limit_bytes: usize) {
        while self.touched_bytes >= WARM_FROM_BYTES
            && self.untouched.len() < WARM_SLABS
            && self.touched_bytes + self.untouched.len() * SLAB_BYTES < limit_bytes
        {
            let slab = Slab::map();
            slab.warm();
            self.untouched.push_back(slab);
        }
    }
}

/// Returns to its pool on drop.
#[derive(Debug)]
pub(crate) struct Page {
    bytes: Slab,
    pool: Pool,
}

impl Pool {
    pub fn new(limit_bytes: usize) -> Self {
        Self(Arc::new(Shared { stock: Mutex::default(), cache: Cache::default(), limit_bytes }))
    }

    pub(crate) fn cache(&self) -> &Cache {
        &self.0.cache
    }

    /// Enough pages for `bytes`, holding whatever they last held.
    pub fn take(&self, bytes: usize) -> Vec<Page> {
        let fits = |bytes| self.usage().0 + bytes <= self.0.limit_bytes;
        if !fits(bytes) {
            self.cache().make_room(|| fits(bytes + self.0.limit_bytes / BATCH_DIVISOR));
        }
        let mut stock = self.0.stock.lock();
        let pages = (0..bytes.div_ceil(PAGE_BYTES)).map(|_| Page { bytes: stock.page(), pool: self.clone() });
        let pages = pages.collect();
        stock.warm_ahead(self.0.limit_bytes);
        pages
    }

    /// The bytes that are in use, and those that are kept for reuse.
    pub fn usage(&self) -> (usize, usize) {
        let stock = self.0.stock.lock();
        let free_bytes = stock.free.len() * PAGE_BYTES;
        (stock.touched_bytes - free_bytes, free_bytes)
    }

    /// Pages that hold `pieces` and then zeros, and the length of the pieces together.
    pub fn copy_of(&self, pieces: Vec<Bytes>) -> (Vec<Page>, usize) {
        let length = pieces.iter().map(Bytes::len).sum();
        let (mut pages, mut rest) = (self.take(length), Pieces(pieces.into()));
        for page in &mut pages {
            let mut room = page.as_mut();
            for piece in rest.split_to(PAGE_BYTES).0 {
                let filled;
                (filled, room) = room.split_at_mut(piece.len());
                filled.copy_from_slice(&piece);
            }
            room.fill(0);
        }
        (pages, length)
    }
}

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        self.bytes.as_ref()
    }
}

impl AsMut<[u8]> for Page {
    fn as_mut(&mut self) -> &mut [u8] {
        self.bytes.as_mut()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.pool.0.stock.lock().free.push(std::mem::take(&mut self.bytes));
    }
}

/// Bytes that lie in pages, in order. A page goes back when no piece of it is left anywhere.
#[derive(Debug, Clone, Default)]
pub(crate) struct Pieces(VecDeque<Bytes>);

impl Pieces {
    /// The `length` bytes of `pages` that follow the first `skip`.
    pub fn of_pages(pages: Vec<Page>, skip: usize, length: usize) -> Self {
        let mut all = Self(pages.into_iter().map(Bytes::from_owner).collect());
        all.split_to(skip);
        all.split_to(length)
    }

    /// Takes up to `length` bytes off the front.
    pub fn split_to(&mut self, mut length: usize) -> Self {
        let mut front = Self::default();
        while let Some(mut piece) = self.0.pop_front() {
            if piece.len() > length {
                front.0.extend(Some(piece.split_to(length)).filter(|taken| !taken.is_empty()));
                self.0.push_front(piece);
                break;
            }
            length -= piece.len();
            front.0.push_back(piece);
        }
        front
    }

    pub fn append(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter()
    }

    pub fn pop(&mut self) -> Option<Bytes> {
        self.0.pop_front()
    }

    /// Takes the first piece, or its first `length` bytes.
    pub fn pop_at_most(&mut self, length: usize) -> Bytes {
        match self.0.front_mut() {
            Some(piece) if piece.len() > length => piece.split_to(length),
            _ => self.pop().unwrap_or_default(),
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.iter().map(Bytes::len).sum()
    }

    pub fn checksum(&self) -> u32 {
        self.iter().fold(0, |checksum, piece| crc32c::crc32c_append(checksum, piece))
    }

    pub fn to_vec(&self) -> Vec<u8> {
        self.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat()
    }
}

impl From<Pieces> for Vec<Bytes> {
    fn from(pieces: Pieces) -> Self {
        pieces.0.into()
    }
}

impl From<Bytes> for Pieces {
    fn from(bytes: Bytes) -> Self {
        Self([bytes].into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_comes_back_when_its_last_piece_is_dropped() {
        let pool = Pool::default();
        let mut pages = pool.take(2 * PAGE_BYTES + 1);
        assert!(pages.iter().all(|page| page.as_ref().as_ptr().align_offset(4096) == 0));
        pages.iter_mut().zip(1..).for_each(|(page, number)| page.as_mut().fill(number));
        let mut pieces = Pieces::of_pages(pages, PAGE_BYTES - 1, 4);
        assert_eq!(pool.usage(), (2 * PAGE_BYTES, PAGE_BYTES));
        assert_eq!(pieces.split_to(2).to_vec(), [1, 2]);
        assert_eq!((pieces.to_vec(), pool.0.stock.lock().free.len()), (vec![2, 2], 2));
        drop(pieces);
        assert_eq!(pool.0.stock.lock().free.len(), 3);
    }

    #[test]
    fn warming_stays_within_the_limit_and_spoils_no_page() {
        let limit_bytes = WARM_FROM_BYTES + 3 * SLAB_BYTES;
        let (pool, mut pages, mut ahead_max) = (Pool::new(limit_bytes), Vec::new(), 0);
        for number in 0..limit_bytes / PAGE_BYTES {
            pages.extend(pool.take(PAGE_BYTES));
            pages[number].as_mut()[..8].copy_from_slice(&(number as u64).to_be_bytes());
            let stock = pool.0.stock.lock();
            let ahead: usize = stock.untouched.iter().map(|slab| slab.as_ref().len()).sum();
            assert!(stock.touched_bytes + ahead <= limit_bytes);
            ahead_max = ahead.max(ahead_max);
        }
        assert!(ahead_max >= 2 * SLAB_BYTES);
        assert!(pages.iter().zip(0u64..).all(|(page, number)| page.as_ref()[..8] == number.to_be_bytes()));
    }
}
