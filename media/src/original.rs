//! An uploaded file's *remainder*: the bytes that its tracks' strands lack, and where theirs go.
//!
//! It is a header and then steps. `docs/reference/formats.md` gives every byte.

use std::io::{self, Read, Write};
use std::ops::Range;

use ropewalk_rope::strand::{Builder, Description, Granularity, Sample};
use ropewalk_rope::{Format, Medium, Role, RopeTime, StrandId, Timescale, Track, TrackId};
use sha2::{Digest, Sha256};

/// What the strand of a remainder gives as its codec.
pub const CODEC: &str = "remainder";
const MAGIC: &[u8; 4] = b"RWOR";
const FORMAT_VERSION: u8 = 1;
const HEADER_BYTES: usize = 45;
const STEP_HEAD_BYTES: u64 = 3;
const STEP_BYTES_MAX: u64 = u16::MAX as u64;
/// The size of a block of the strand, and about that of a write of the file.
const BLOCK_BYTES: u64 = 1 << 20;

/// Where a stretch of the file is kept. Zero is the remainder; any other is how far the id of a track's
/// strand lies before the remainder's.
pub type Source = u8;

/// A stretch of the file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Step {
    pub source: Source,
    pub range: Range<u64>,
}

impl Step {
    /// What stands for it in the remainder. Bytes that no track has come right after.
    pub fn head(&self) -> [u8; STEP_HEAD_BYTES as usize] {
        let [low, high] = ((self.range.end - self.range.start) as u16).to_le_bytes();
        [self.source, low, high]
    }
}

/// The steps of a file, of which the tracks' strands hold `runs`. Those ascend and do not overlap.
pub fn steps(
    size_bytes: u64,
    runs: impl Iterator<Item = (Source, Range<u64>)>,
) -> impl Iterator<Item = Step> {
    let mut end = 0;
    let stretches = runs
        .chain([(0, size_bytes..size_bytes)])
        .flat_map(move |(source, run)| [(0, std::mem::replace(&mut end, run.end)..run.start), (source, run)]);
    stretches.flat_map(|(source, whole)| {
        let starts = whole.clone().step_by(STEP_BYTES_MAX as usize);
        starts.map(move |start| Step { source, range: start..whole.end.min(start + STEP_BYTES_MAX) })
    })
}

pub fn header(size_bytes: u64, sha256: &[u8; 32]) -> Vec<u8> {
    [&MAGIC[..], &[FORMAT_VERSION], &size_bytes.to_le_bytes(), sha256].concat()
}

/// Plans the strand that holds the header and `steps`.
pub fn builder(id: StrandId, steps: impl Iterator<Item = Step>) -> Builder {
    let own_bytes = |it: Step| if it.source == 0 { it.range.end - it.range.start } else { 0 };
    let size_bytes = HEADER_BYTES as u64 + steps.map(|it| STEP_HEAD_BYTES + own_bytes(it)).sum::<u64>();
    let sample = |start: u64| Sample {
        size_bytes: BLOCK_BYTES.min(size_bytes - start) as u32,
        duration: 1,
        composition_offset: 0,
        keyframe: true,
        entry: 0,
    };
    let samples: Vec<_> = (0..size_bytes).step_by(BLOCK_BYTES as usize).map(sample).collect();
    // Nothing plays it. As an image it is left alone by all that handles picture and sound.
    let (medium, timescale) = (Medium::Image, Timescale::new(1).expect("it is not zero"));
    let description = Description {
        id,
        format: Format { medium, codec: CODEC.into(), timescale, picture: None, sound: None, packing: 0 },
        sample_entries: vec![[&[0, 0, 0, 8][..], MAGIC].concat()],
        origin: Track {
            id: TrackId(0),
            medium,
            role: Role::Main,
            name: None,
            language: None,
            default: false,
            rendition_of: None,
            pieces: Vec::new(),
        },
    };
    Builder::new(description, &samples, Granularity { duration: RopeTime::SECOND, size_bytes_max: 0 })
}

/// Writes the file. `read` fills a buffer with the next bytes of a strand's blocks.
///
/// The last bytes are held back until the SHA-256 is known to be right, so a wrong file is never whole.
pub fn restore(
    remainder: StrandId,
    mut read: impl FnMut(StrandId, &mut [u8]) -> io::Result<()>,
    file: &mut impl Write,
) -> io::Result<()> {
    let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
    let (mut header, mut size) = ([0; HEADER_BYTES], [0; 8]);
    read(remainder, &mut header)?;
    let mut rest = header.strip_prefix(MAGIC).ok_or_else(|| invalid("it is not a remainder".into()))?;
    if let Some(version) = rest.split_off_first().filter(|&&version| version != FORMAT_VERSION) {
        return Err(invalid(format!(
            "the original has format version {version}, and this release reads {FORMAT_VERSION}; upgrade Ropewalk"
        )));
    }
    rest.read_exact(&mut size)?;
    let (mut left_bytes, mut hasher, mut held) = (u64::from_le_bytes(size), Sha256::new(), Vec::new());
    while left_bytes > 0 {
        if held.len() as u64 >= BLOCK_BYTES {
            file.write_all(&held)?;
            held.clear();
        }
        let mut head = [0; STEP_HEAD_BYTES as usize];
        read(remainder, &mut head)?;
        let (length, start) = (u16::from_le_bytes([head[1], head[2]]), held.len());
        left_bytes = (left_bytes.checked_sub(length.into()).filter(|_| length > 0))
            .ok_or_else(|| invalid("a step of the original has a wrong length".into()))?;
        let strand = u128::from_be_bytes(remainder.to_bytes()).wrapping_sub(head[0].into());
        held.resize(start + usize::from(length), 0);
        read(strand.to_be_bytes().into(), &mut held[start..])?;
        hasher.update(&held[start..]);
    }
    if hasher.finalize()[..] != *rest {
        return Err(invalid("the original does not have the SHA-256 that it was uploaded with".into()));
    }
    file.write_all(&held)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The remainder and two tracks, by source.
    fn strands_of(file: &[u8]) -> [Vec<u8>; 3] {
        let runs = [(2, 40..100_000), (1, 100_000..100_010), (2, 300_000..2_500_000)];
        let steps = || steps(file.len() as u64, runs.clone().into_iter());
        let mut strands = [header(file.len() as u64, &Sha256::digest(file).into()), Vec::new(), Vec::new()];
        for step in steps() {
            strands[0].extend(step.head());
            strands[usize::from(step.source)]
                .extend(&file[step.range.start as usize..step.range.end as usize]);
        }
        assert_eq!(builder([0; 16].into(), steps()).sections().blocks_bytes, strands[0].len() as u64);
        strands
    }

    fn restored(strands: &[Vec<u8>; 3]) -> (io::Result<()>, Vec<u8>) {
        let (mut rests, mut file) = (strands.each_ref().map(Vec::as_slice), Vec::new());
        let read =
            |id: StrandId, buffer: &mut [u8]| rests[9 - usize::from(id.to_bytes()[15])].read_exact(buffer);
        (restore(9_u128.to_be_bytes().into(), read, &mut file), file)
    }

    #[test]
    fn a_file_comes_back_whole_or_not_at_all() {
        let file: Vec<_> =
            (0..2_500_123_u32).map(|it| (it.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
        let mut strands = strands_of(&file);
        assert!(matches!(restored(&strands), (Ok(()), back) if back == file));

        strands[1][3] ^= 1;
        let (outcome, back) = restored(&strands);
        assert!(outcome.unwrap_err().to_string().contains("SHA-256") && back.len() < file.len());

        strands[0][4] = 2;
        assert!(restored(&strands).0.unwrap_err().to_string().contains("upgrade Ropewalk"));
    }
}
