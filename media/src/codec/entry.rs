//! The boxes of a visual sample entry that say how its pictures are to be shown.

use crate::boxes::{Kind, Writer, children, find};

/// A box header and the fields of a visual sample entry.
const FIXED_BYTES: usize = 8 + 78;

/// Transfer characteristics (ITU-T H.273) that mean high dynamic range.
pub(crate) const PQ: u16 = 16;
pub(crate) const HLG: u16 = 18;

/// [`PQ`] or [`HLG`], if the entry says so.
pub(crate) fn high_dynamic_range(entry: &[u8]) -> Option<u16> {
    let boxes = entry.get(FIXED_BYTES..)?;
    let transfer = match (find(boxes, b"colr").map(|colr| colr.rest()), find(boxes, b"vpcC")) {
        _ if entry[4..].starts_with(b"dvh") => PQ,
        (Some([b'n', b'c', b'l', _, _, _, high, low, ..]), _) => u16::from_be_bytes([*high, *low]),
        (_, Some(record)) => (*record.rest().get(8)?).into(),
        _ => return None,
    };
    matches!(transfer, PQ | HLG).then_some(transfer)
}

/// Drops the boxes that describe HDR, which ffmpeg carries over to a picture that it has tone-mapped.
pub(crate) fn forget_hdr(entries: &mut [Vec<u8>]) {
    replace_boxes(entries, &[b"mdcv", b"clli", b"dvcC", b"dvvC"], &[]);
}

/// Gives `entries` the projection and the stereo layout of `source`, which only some versions of ffmpeg keep.
pub(crate) fn copy_projection(entries: &mut [Vec<u8>], source: &[u8]) {
    replace_boxes(entries, &[b"st3d", b"sv3d"], source.get(FIXED_BYTES..).unwrap_or_default());
}

/// Puts the boxes of these `kinds` from `others` in place of the entries' own.
fn replace_boxes(entries: &mut [Vec<u8>], kinds: &[&Kind], others: &[u8]) {
    for entry in entries {
        let (Some(&[_, _, _, _, kind @ ..]), Some(fields)) =
            (entry.first_chunk::<8>(), entry.get(8..FIXED_BYTES))
        else {
            continue;
        };
        let own = children(&entry[FIXED_BYTES..]).filter(|(kind, _)| !kinds.contains(&kind));
        let added = children(others).filter(|(kind, _)| kinds.contains(&kind));
        let mut out = Writer::with_capacity(entry.len());
        out.boxed(&kind, |out| {
            out.put(fields);
            own.chain(added).for_each(|(kind, body)| out.boxed(&kind, |out| out.put(body)));
        });
        *entry = out.into_bytes();
    }
}

/// Gives an entry of HEVC the only tag that Apple's players take, and marks its parameter sets as complete
/// (ISO/IEC 14496-15, 8.3.3.1). `None` if its record is cut short.
pub(crate) fn make_hvc1(entry: &mut [u8]) -> Option<()> {
    entry.get_mut(4..8)?.copy_from_slice(b"hvc1");
    let count =
        |entry: &[u8], at: usize| Some(usize::from(u16::from_be_bytes(*entry.get(at..)?.first_chunk()?)));
    let before = children(entry.get(FIXED_BYTES..)?).take_while(|(kind, _)| kind != b"hvcC");
    let mut at = FIXED_BYTES + before.map(|(_, body)| 8 + body.len()).sum::<usize>() + 8 + 23;
    for _ in 0..*entry.get(at - 1)? {
        let list = entry.get_mut(at)?;
        *list |= if matches!(*list & 0x3f, 32..=34) { 0x80 } else { 0 };
        at = (0..count(entry, at + 1)?).try_fold(at + 3, |at, _| Some(at + 2 + count(entry, at)?))?;
    }
    Some(())
}
