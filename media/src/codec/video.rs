//! Visual sample entries (ISO/IEC 14496-12, 12.1.3), which are stored as they come.

use ropewalk_rope::Medium;

use super::{ENTRY_OPENING, Entry, Shape, configuration, familiar_name, unsupported};
use crate::Error;
use crate::boxes::{Fields, Kind, Writer, find, name};

pub(super) fn read(kind: Kind, body: &[u8], track: &str) -> Result<Entry, Error> {
    let mut fields = Fields::new(kind, body);
    fields.take(24)?;
    let shape = Shape::Picture { width: fields.u16()?, height: fields.u16()? };
    fields.take(50)?;
    let boxes = fields.rest();
    let needed = |kind| configuration(boxes, kind, track);
    let parameters = match &kind {
        b"avc1" | b"avc3" => avc(needed(b"avcC")?)?,
        b"hvc1" | b"hev1" => hevc(needed(b"hvcC")?)?,
        b"dvh1" | b"dvhe" => dolby_vision(find(boxes, b"dvvC").map_or_else(|| needed(b"dvcC"), Ok)?)?,
        b"av01" => av1(needed(b"av1C")?, find(boxes, b"colr"))?,
        b"vp09" => vp9(needed(b"vpcC")?)?,
        _ => return Err(unsupported(track, &familiar_name(kind), Medium::Video)),
    };
    let mut out = Writer::with_capacity(body.len() + 8);
    out.boxed(&kind, |out| {
        out.put(&ENTRY_OPENING);
        out.put(&body[ENTRY_OPENING.len()..]);
    });
    Ok(Entry {
        bytes: out.into_bytes(),
        codec: format!("{}.{parameters}", name(kind)),
        shape,
        has_rare_layout: false,
    })
}

/// RFC 6381, 3.3.
fn avc(mut record: Fields) -> Result<String, Error> {
    let [_, profile, compatibility, level] = record.array()?;
    Ok(format!("{profile:02x}{compatibility:02x}{level:02x}"))
}

/// ISO/IEC 14496-15, E.3.
fn hevc(mut record: Fields) -> Result<String, Error> {
    let [_, general] = record.array()?;
    let compatibility = record.u32()?.reverse_bits();
    let constraints: [u8; 6] = record.array()?;
    let level = record.u8()?;
    let space = ["", "A", "B", "C"][usize::from(general >> 6)];
    let tier = if general & 0x20 == 0 { 'L' } else { 'H' };
    let used = constraints.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let constraints: String = constraints[..used].iter().map(|byte| format!(".{byte:02X}")).collect();
    Ok(format!("{space}{}.{compatibility:X}.{tier}{level}{constraints}", general & 0x1f))
}

fn dolby_vision(record: Fields) -> Result<String, Error> {
    let mut bits = record.bits();
    bits.skip(16);
    Ok(format!("{:02}.{:02}", bits.take(7)?, bits.take(6)?))
}

/// AV1 Codec ISO Media File Format Binding, 5. The optional fields come all together or not at all.
fn av1(record: Fields, colour: Option<Fields>) -> Result<String, Error> {
    let mut bits = record.bits();
    bits.skip(8);
    let (profile, level) = (bits.take(3)?, bits.take(5)?);
    let tier = if bits.take(1)? == 0 { 'M' } else { 'H' };
    let depth = [8, 8, 10, 12][bits.take(2)? as usize];
    let required = format!("{profile}.{level:02}{tier}.{depth:02}");
    let Some(mut colour) = colour.filter(|colour| colour.rest().starts_with(b"nclx")) else {
        return Ok(required);
    };
    let (monochrome, across, down, position) = (bits.take(1)?, bits.take(1)?, bits.take(1)?, bits.take(2)?);
    let position = position * across * down;
    colour.take(4)?;
    let (primaries, transfer, matrix) = (colour.u16()?, colour.u16()?, colour.u16()?);
    // Some cameras leave the range flag out.
    let range = colour.u8().map_or(0, |byte| byte >> 7);
    Ok(format!(
        "{required}.{monochrome}.{across}{down}{position}.{primaries:02}.{transfer:02}.{matrix:02}.{range}"
    ))
}

/// VP Codec ISO Media File Format Binding, "Codecs Parameter String".
fn vp9(mut record: Fields) -> Result<String, Error> {
    let (version, _) = record.version_and_flags()?;
    let [profile, level, packed] = record.array()?;
    let required = format!("{profile:02}.{level:02}.{:02}", packed >> 4);
    if version == 0 {
        return Ok(required);
    }
    let [primaries, transfer, matrix] = record.array()?;
    let (chroma, range) = (packed >> 1 & 7, packed & 1);
    // 2 means unspecified, for which the short form's defaults are the better guess.
    if [primaries, transfer, matrix] == [2; 3] && chroma <= 1 && range == 0 {
        return Ok(required);
    }
    Ok(format!("{required}.{chroma:02}.{primaries:02}.{transfer:02}.{matrix:02}.{range:02}"))
}
