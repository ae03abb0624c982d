//! The tags with which a file describes itself, under the names that ffmpeg gives them.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::ReadAt;

pub type Tags = BTreeMap<String, String>;

/// Viewers see these, so none may tell where or with what device a file was made.
const WANTED: [(&[u8; 4], &str); 13] = [
    (b"\xa9nam", "title"),
    (b"desc", "description"),
    (b"ldes", "synopsis"),
    (b"\xa9cmt", "comment"),
    (b"\xa9day", "date"),
    (b"mvhd", "creation_time"),
    (b"keyw", "keywords"),
    (b"\xa9gen", "genre"),
    (b"\xa9ART", "artist"),
    (b"\xa9alb", "album"),
    (b"\xa9wrt", "composer"),
    (b"cprt", "copyright"),
    (b"tvsh", "show"),
];
/// Others that QuickTime and phones use.
const ALIASES: [(&[u8], &str); 5] = [
    (b"\xa9des", "description"),
    (b"\xa9key", "keywords"),
    (b"\xa9cpy", "copyright"),
    (b"creationdate", "date"),
    (b"date_recorded", "date"),
];
const TEXT_BYTES_MAX: u64 = 32 << 10;
/// How many boxes are looked at in all. Each may cost a read of a disk.
const BOXES_MAX: usize = 512;

/// Keeps a tag if it is one of those wanted, and is the first of its name.
pub fn add(tags: &mut Tags, name: &[u8], text: &str) {
    let plain = name.strip_prefix(b"com.apple.quicktime.").unwrap_or(name);
    let wanted = WANTED.iter().find(|it| it.0 == name || plain.eq_ignore_ascii_case(it.1.as_bytes()));
    let alias = || ALIASES.iter().find(|it| plain.eq_ignore_ascii_case(it.0)).map(|it| it.1);
    let text = text.trim_matches(|it: char| it.is_whitespace() || it == '\0');
    if let Some(name) = wanted.map(|it| it.1).or_else(alias)
        && (1..=TEXT_BYTES_MAX).contains(&(text.len() as u64))
    {
        tags.entry(name.into()).or_insert_with(|| text.into());
    }
}

/// The tags of an MP4 or MOV, or of as much of its start as holds its index. What is damaged is passed over.
pub fn of_mp4(file: &mut impl ReadAt) -> Tags {
    let mut reader = Reader { boxes_left: BOXES_MAX, tags: Tags::new(), file };
    let mut rest = 0..reader.file.size_bytes();
    while let Some((kind, body)) = reader.next(&mut rest) {
        if &kind == b"moov" {
            reader.movie(body);
            break;
        }
    }
    reader.tags
}

struct Reader<'a, File> {
    file: &'a mut File,
    boxes_left: usize,
    tags: Tags,
}

impl<File: ReadAt> Reader<'_, File> {
    fn bytes(&mut self, range: Range<u64>) -> Option<Vec<u8>> {
        let length = range.end.checked_sub(range.start).filter(|&length| length <= TEXT_BYTES_MAX)?;
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, range.start).ok().map(|()| bytes)
    }

    /// Takes a box off the front of `rest`, and gives its kind and its body.
    fn next(&mut self, rest: &mut Range<u64>) -> Option<([u8; 4], Range<u64>)> {
        self.boxes_left = self.boxes_left.checked_sub(1)?;
        let head = self.bytes(rest.start..rest.end.min(rest.start + 16))?;
        let (size, head) = head.split_first_chunk()?;
        let (kind, head) = head.split_first_chunk()?;
        let (head_bytes, size_bytes) = match u32::from_be_bytes(*size) {
            0 => (8, rest.end - rest.start),
            1 => (16, u64::from_be_bytes(*head.first_chunk()?)),
            size => (8, size.into()),
        };
        let end =
            rest.start.checked_add(size_bytes).filter(|&end| size_bytes >= head_bytes && end <= rest.end)?;
        Some((*kind, std::mem::replace(&mut rest.start, end) + head_bytes..end))
    }

    fn movie(&mut self, mut rest: Range<u64>) {
        while let Some((kind, mut body)) = self.next(&mut rest) {
            match &kind {
                b"mvhd" => _ = self.creation_time(body),
                b"meta" => _ = self.items(body),
                b"udta" => {
                    while let Some((kind, body)) = self.next(&mut body) {
                        match &kind {
                            b"meta" => _ = self.items(body),
                            [0xa9, ..] => _ = self.quicktime_text(&kind, body),
                            _ => {}
                        }
                    }
                }
                _ => {}
            }
        }
    }

    /// As seconds since 1970. The file counts from 1904, and many writers leave it at zero.
    fn creation_time(&mut self, body: Range<u64>) -> Option<()> {
        let fields = self.bytes(body)?;
        let since_1904_s = match fields.first()? {
            0 => u32::from_be_bytes(*fields.get(4..)?.first_chunk()?).into(),
            _ => u64::from_be_bytes(*fields.get(4..)?.first_chunk()?),
        };
        let since_1970_s = since_1904_s.checked_sub(2_082_844_800).filter(|&time| time > 0)?;
        add(&mut self.tags, b"creation_time", &format!("@{since_1970_s}"));
        Some(())
    }

    /// A length, a language, and then the text.
    fn quicktime_text(&mut self, kind: &[u8], body: Range<u64>) -> Option<()> {
        let fields = self.bytes(body)?;
        let text = fields.get(4..)?.get(..u16::from_be_bytes(*fields.first_chunk()?).into())?;
        add(&mut self.tags, kind, &encoding_of(text).decode(text).0);
        Some(())
    }

    /// A `meta` box. An item's kind is its name, or its number in the list of keys.
    fn items(&mut self, mut rest: Range<u64>) -> Option<()> {
        // ISO's has a version in front, and QuickTime's has none.
        if self.bytes(rest.start..rest.end.min(rest.start + 4))? == [0; 4] {
            rest.start += 4;
        }
        let mut keys = Vec::new();
        loop {
            let (kind, mut body) = self.next(&mut rest)?;
            if &kind == b"keys" {
                body.start = body.end.min(body.start + 8);
                while let Some((_, name)) = self.next(&mut body) {
                    keys.push(self.bytes(name).unwrap_or_default());
                }
            }
            while let Some((item, mut fields)) = (&kind == b"ilst").then(|| self.next(&mut body)).flatten() {
                let key = (u32::from_be_bytes(item) as usize).checked_sub(1).and_then(|it| keys.get(it));
                let data =
                    self.next(&mut fields).filter(|it| &it.0 == b"data").and_then(|it| self.bytes(it.1));
                // Type 1 is UTF-8, and a locale follows it.
                if let Some([0, 0, 0, 1, _, _, _, _, text @ ..]) = data.as_deref() {
                    add(&mut self.tags, key.map_or(&item[..], Vec::as_slice), &String::from_utf8_lossy(text));
                }
            }
        }
    }
}

fn encoding_of(text: &[u8]) -> &'static encoding_rs::Encoding {
    if str::from_utf8(text).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::MACINTOSH }
}
