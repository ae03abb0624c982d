//! How the crate reads a file that it does not own.

use std::io;

/// A file of known size that can be read anywhere.
pub trait ReadAt {
    /// The size of the file.
    fn size_bytes(&self) -> u64;

    /// Fills `buffer` from `offset`. The range always lies within [`Self::size_bytes`].
    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for &[u8] {
    fn size_bytes(&self) -> u64 {
        self.len() as u64
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = usize::try_from(offset).ok().and_then(|start| self.get(start..)?.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}
