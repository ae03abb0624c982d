//! Walks the boxes of a file through one small window, so that no table is ever in memory whole.

use super::Meter;
use crate::ReadAt;
use crate::boxes::{Fields, Kind, name};
use crate::error::{Error, damaged};
use crate::limits::{BOXES_MAX, SMALL_BOX_BYTES_MAX};

const WINDOW_BYTES: u64 = 256 << 10;

/// Where a box lies in the file, by its own account.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    pub kind: Kind,
    pub start: u64,
    pub body: u64,
    pub end: u64,
}

/// The boxes directly inside another.
pub(super) struct Children {
    parent: Kind,
    places: Vec<Place>,
}

impl Children {
    pub fn all(&self, kind: &Kind) -> impl Iterator<Item = Place> {
        self.places.iter().copied().filter(move |place| place.kind == *kind)
    }

    pub fn get(&self, kind: &Kind) -> Option<Place> {
        self.all(kind).next()
    }

    pub fn require(&self, kind: &Kind) -> Result<Place, Error> {
        self.get(kind)
            .ok_or_else(|| damaged(format!("a `{}` box has no `{}`", name(self.parent), name(*kind))))
    }
}

/// A file being parsed.
pub(super) struct Source<'a> {
    file: &'a mut dyn ReadAt,
    window: Vec<u8>,
    window_start: u64,
    /// Reading ahead stops here, short of any sample.
    fence: u64,
    meter: Option<Meter<'a>>,
}

impl<'a> Source<'a> {
    pub fn new(file: &'a mut dyn ReadAt) -> Self {
        Self { file, window: Vec::new(), window_start: 0, fence: 0, meter: None }
    }

    pub fn metered(file: &'a mut dyn ReadAt, meter: Meter<'a>) -> Self {
        Self { meter: Some(meter), ..Self::new(file) }
    }

    /// Comes before `bytes` more of memory are taken.
    pub fn set_aside(&mut self, bytes: u64) -> Result<(), Error> {
        Ok(self.meter.as_mut().map_or(Ok(()), |meter| meter(bytes))?)
    }

    pub fn size_bytes(&self) -> u64 {
        self.file.size_bytes()
    }

    /// `count` bytes, which the caller has checked to lie in the file and to be few.
    pub fn bytes(&mut self, offset: u64, count: usize) -> Result<&[u8], Error> {
        if offset < self.window_start || offset + count as u64 > self.window_start + self.window.len() as u64
        {
            let ahead = self.fence.saturating_sub(offset).min(WINDOW_BYTES) as usize;
            self.window.resize(count.max(ahead), 0);
            self.window_start = offset;
            self.file.read_exact_at(&mut self.window, offset)?;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..count])
    }

    /// The box at `start`, or `None` if its header doesn't fit before `end`. It may claim to pass `end`.
    pub fn header(&mut self, start: u64, end: u64) -> Result<Option<Place>, Error> {
        if end - start < 8 {
            return Ok(None);
        }
        let mut fields = Fields::new([0; 4], self.bytes(start, 8)?);
        let (size, kind) = (fields.u32()?, fields.array()?);
        let (header_bytes, size) = match size {
            0 => (8, end - start),
            1 if end - start < 16 => return Ok(None),
            1 => (16, Fields::new(kind, self.bytes(start + 8, 8)?).u64()?),
            _ => (8, size.into()),
        };
        if size < header_bytes {
            return Err(damaged(format!(
                "the `{}` box at byte {start} is smaller than its header",
                name(kind)
            )));
        }
        Ok(Some(Place { kind, start, body: start + header_bytes, end: start.saturating_add(size) }))
    }

    /// Lists the boxes in `parent`, which lies within the file and holds no samples.
    pub fn children(&mut self, parent: Place) -> Result<Children, Error> {
        self.fence = self.fence.max(parent.end);
        let (mut places, mut position) = (Vec::new(), parent.body);
        while let Some(place) = self.header(position, parent.end)? {
            if place.end > parent.end {
                let (child, parent) = (name(place.kind), name(parent.kind));
                return Err(damaged(format!(
                    "a `{child}` box claims more than the `{parent}` around it holds"
                )));
            }
            if places.len() == BOXES_MAX {
                return Err(Error::TooLarge(format!(
                    "a `{}` box holds over {BOXES_MAX} boxes",
                    name(parent.kind)
                )));
            }
            position = place.end;
            places.push(place);
        }
        Ok(Children { parent: parent.kind, places })
    }

    /// The whole body of a small box.
    pub fn body(&mut self, place: Place) -> Result<Fields<'_>, Error> {
        if place.end - place.body > SMALL_BOX_BYTES_MAX {
            let kind = name(place.kind);
            return Err(Error::TooLarge(format!("a `{kind}` box has over {SMALL_BOX_BYTES_MAX} bytes")));
        }
        self.opening(place, SMALL_BOX_BYTES_MAX)
    }

    /// The start of a box's body: `count` bytes, or all if it has fewer.
    pub fn opening(&mut self, place: Place, count: u64) -> Result<Fields<'_>, Error> {
        Ok(Fields::new(place.kind, self.bytes(place.body, (place.end - place.body).min(count) as usize)?))
    }
}

/// The rows of a table in a box, read a batch at a time.
pub(super) struct Rows {
    kind: Kind,
    position: u64,
    end: u64,
    row_bytes: usize,
    batch: Vec<u8>,
    used: usize,
}

impl Rows {
    /// `count` rows, starting `skip` bytes into the body; refused unless the box really holds them.
    pub fn new(place: Place, skip: u64, count: u32, row_bytes: usize) -> Result<Self, Error> {
        let position = place.body + skip;
        let end = position + u64::from(count) * row_bytes as u64;
        if end > place.end {
            return Err(damaged(format!("a `{}` box lists more entries than it holds", name(place.kind))));
        }
        Ok(Self { kind: place.kind, position, end, row_bytes, batch: Vec::new(), used: 0 })
    }

    /// The usual table: version and flags, a count, and the rows.
    pub fn counted(source: &mut Source, place: Place, row_bytes: usize) -> Result<Self, Error> {
        let mut fields = source.opening(place, 8)?;
        fields.version_and_flags()?;
        Self::new(place, 8, fields.u32()?, row_bytes)
    }

    pub fn next(&mut self, source: &mut Source) -> Result<Option<Fields<'_>>, Error> {
        if self.used == self.batch.len() {
            if self.position == self.end {
                return Ok(None);
            }
            let row_bytes = self.row_bytes as u64;
            let count = (self.end - self.position).min(WINDOW_BYTES / row_bytes * row_bytes);
            source.bytes(self.position, count as usize)?.clone_into(&mut self.batch);
            self.position += count;
            self.used = 0;
        }
        self.used += self.row_bytes;
        Ok(Some(Fields::new(self.kind, &self.batch[self.used - self.row_bytes..self.used])))
    }
}
