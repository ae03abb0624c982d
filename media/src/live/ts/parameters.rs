//! A sample entry from parameter sets.

use ropewalk_rope::Medium;

use super::video::{Family, Unit};
use crate::boxes::Writer;
use crate::codec::sequence::{read_avc, read_hevc};
use crate::live::{Coding, Error};

/// What the count of sets of one kind has room for.
const SETS_MAX: usize = 31;

/// `None` if the sets make no sense.
pub(super) fn coding(family: Family, sets: &[(Unit, Vec<u8>)]) -> Result<Option<Coding>, Error> {
    let of = |kind| sets.iter().filter(move |set| set.0 == kind).map(|set| &set.1[..]);
    let fits = sets.len() <= SETS_MAX && sets.iter().all(|set| set.1.len() <= u16::MAX.into());
    let sequence = of(Unit::SequenceSet).next().filter(|_| fits).and_then(match family {
        Family::Avc => read_avc,
        Family::Hevc => read_hevc,
    });
    let Some(sequence) = sequence else { return Ok(None) };
    let list = |out: &mut Writer, kind, marks: u8| {
        out.put(&[marks | of(kind).count() as u8]);
        for set in of(kind) {
            out.u16(set.len() as u16);
            out.put(set);
        }
    };
    let record = |out: &mut Writer| {
        out.put(&sequence.opening);
        if family == Family::Avc {
            list(out, Unit::SequenceSet, 0xe0);
            list(out, Unit::PictureSet, 0);
        } else {
            for (kind, number) in [(Unit::VideoSet, 32), (Unit::SequenceSet, 33), (Unit::PictureSet, 34)] {
                out.put(&[0x80 | number, 0]);
                list(out, kind, 0);
            }
        }
        out.put(&sequence.closing);
    };
    let (entry_kind, record_kind) =
        if family == Family::Avc { (b"avc1", b"avcC") } else { (b"hvc1", b"hvcC") };
    let entry = |out: &mut Writer| {
        /// 72 dots an inch, as every entry says.
        const RESOLUTION: u32 = 72 << 16;
        out.zeros(24);
        sequence.size.iter().for_each(|&side| out.u16(side));
        [RESOLUTION, RESOLUTION, 0].iter().for_each(|&field| out.u32(field));
        out.u16(1);
        out.zeros(32);
        out.put(&[0, 24, 0xff, 0xff]);
        out.boxed(record_kind, record);
        if sequence.pixel_aspect[0] != sequence.pixel_aspect[1] {
            out.boxed(b"pasp", |out| sequence.pixel_aspect.iter().for_each(|&term| out.u32(term)));
        }
    };
    super::coding(Medium::Video, sequence.pixel_aspect, |out| out.boxed(entry_kind, entry)).map(Some)
}
