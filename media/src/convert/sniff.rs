//! Tells a container from its first bytes. Only what is named here ever reaches ffmpeg.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use super::Error;

/// How much of a file [`sniff`] wants.
pub const SNIFF_BYTES: usize = 2048;

/// A format that holds its media itself, and names no other file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    /// MP4, MOV, M4A and 3GP.
    Mp4,
    /// Matroska and WebM.
    Matroska,
    /// An MPEG transport stream, also as camcorders write it.
    MpegTs,
    /// An MPEG program stream, as on DVDs.
    MpegPs,
    /// Flash video.
    Flv,
    /// AVI.
    Avi,
    /// Windows Media.
    Asf,
    /// The Material Exchange Format.
    Mxf,
    /// Ogg.
    Ogg,
    /// MPEG audio frames, or any audio behind an ID3 tag that is too long to see past.
    Mp3,
    /// AAC frames.
    Adts,
    /// AC-3 or E-AC-3 frames.
    Ac3,
    /// WAV, also in its 64-bit forms.
    Wav,
    /// AIFF.
    Aiff,
    /// Core Audio.
    Caf,
    /// FLAC.
    Flac,
}

/// The one demuxer that ffmpeg may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Demuxer {
    Of(Container),
    /// That of a rarer format, which also holds its media itself.
    Named(&'static str),
}

/// Rarer formats, by their first bytes.
const RARER: [(&[u8], &str); 13] = [
    (b"\x1f\x07\x00\x3f", "dv"),
    (b"\x1f\x07\x00\xbf", "dv"),
    (b"\0\0\x01\xb3", "mpegvideo"),
    (b"YUV4MPEG2 ", "yuv4mpegpipe"),
    (b"DKIF\0\0", "ivf"),
    (b".RMF\0\0", "rm"),
    (b"\xb7\xd8\x00\x20\x37\x49\xda\x11", "wtv"),
    (b"nut/multimedia container\0", "nut"),
    (b"#!AMR", "amr"),
    (b"wvpk", "wv"),
    (b"riff\x2e\x91\xcf\x11", "w64"),
    (b".snd\0", "au"),
    (b"\x7f\xfe\x80\x01", "dts"),
];

impl From<Container> for Demuxer {
    fn from(container: Container) -> Self {
        Self::Of(container)
    }
}

impl Demuxer {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Of(container) => container.demuxer(),
            Self::Named(name) => name,
        }
    }

    /// Whether every frame has a presentation time, without which reordered frames can't be copied.
    pub(super) fn times_every_frame(self) -> bool {
        !matches!(self, Self::Of(Container::Avi | Container::Asf | Container::MpegPs | Container::Mxf))
    }

    fn of(head: &[u8]) -> Result<Self, Error> {
        // These come first, since DV's blocks can look like the packets of a transport stream.
        let rarer =
            RARER.iter().find(|(mark, _)| head.starts_with(mark)).map(|it| it.1).or_else(|| animation(head));
        rarer.map_or_else(|| sniff(head).map(Self::Of), |name| Ok(Self::Named(name)))
    }
}

/// Whether a file that opens with `head` is an MP4 or MOV. It fails if the file is no media at all.
pub fn is_mp4(head: &[u8]) -> Result<bool, Error> {
    Ok(Demuxer::of(head)? == Container::Mp4.into())
}

/// The demuxer of a GIF or PNG that moves. Before its first frame, a GIF then says how it loops or how long that lasts.
fn animation(head: &[u8]) -> Option<&'static str> {
    if head.starts_with(b"\x89PNG") {
        return head.windows(8).any(|chunk| chunk == b"\0\0\0\x08acTL").then_some("apng");
    }
    let &flags = head.get(10).filter(|_| head.starts_with(b"GIF89a"))?;
    let mut rest = head.get(13 + if flags < 0x80 { 0 } else { 6 << (flags & 7) }..)?;
    while let [b'!', label, blocks @ ..] = rest {
        if blocks.starts_with(b"\x0bNETSCAPE")
            || matches!((label, blocks), (0xf9, [4, _, low, high, ..]) if low | high > 0)
        {
            return Some("gif");
        }
        rest = blocks;
        while let Some((&length @ 1.., block)) = rest.split_first() {
            rest = block.get(length.into()..)?;
        }
        rest = rest.get(1..)?;
    }
    None
}

impl Container {
    fn demuxer(self) -> &'static str {
        match self {
            Self::Mp4 => "mov",
            Self::Matroska => "matroska",
            Self::MpegTs => "mpegts",
            Self::MpegPs => "mpeg",
            Self::Flv => "flv",
            Self::Avi => "avi",
            Self::Asf => "asf",
            Self::Mxf => "mxf",
            Self::Ogg => "ogg",
            Self::Mp3 => "mp3",
            Self::Adts => "aac",
            Self::Ac3 => "ac3",
            Self::Wav => "wav",
            Self::Aiff => "aiff",
            Self::Caf => "caf",
            Self::Flac => "flac",
        }
    }
}

/// The container of a file that opens with `head`: [`SNIFF_BYTES`] or more, or the whole file.
pub fn sniff(head: &[u8]) -> Result<Container, Error> {
    if head.is_empty() {
        return Err(crate::Error::Empty.into());
    }
    if let Some(tag_bytes) = id3_bytes(head) {
        return Ok(behind_tag(head.get(tag_bytes..).unwrap_or_default()));
    }
    recognise(head).ok_or_else(|| Error::NotMedia(describe(head)))
}

/// It looks past an ID3 tag of any length.
pub(super) fn sniff_file(path: &Path) -> Result<Demuxer, Error> {
    let mut file = File::open(path)?;
    let mut read_from = |offset: usize| {
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(offset as u64))?;
        file.by_ref().take(SNIFF_BYTES as u64).read_to_end(&mut bytes).map(|_| bytes)
    };
    let head = read_from(0)?;
    match id3_bytes(&head) {
        Some(tag_bytes) => Ok(behind_tag(&read_from(tag_bytes)?).into()),
        None => Demuxer::of(&head),
    }
}

fn id3_bytes(head: &[u8]) -> Option<usize> {
    let [b'I', b'D', b'3', 2..=4, _, flags, size @ ..] = *head.first_chunk::<10>()? else { return None };
    let footer_bytes = if flags & 0x10 == 0 { 0 } else { 10 };
    Some(10 + footer_bytes + size.iter().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f)))
}

/// MP3 files often have padding or further tags before their first frame.
fn behind_tag(bytes: &[u8]) -> Container {
    recognise(bytes).filter(|&container| container != Container::Mp4).unwrap_or(Container::Mp3)
}

fn recognise(head: &[u8]) -> Option<Container> {
    let has = |offset: usize, mark: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(mark));
    let any = |offset: usize, marks: &[&[u8; 4]]| marks.iter().any(|mark| has(offset, *mark));
    Some(match head {
        _ if any(4, &[b"ftyp", b"styp", b"moov"]) => Container::Mp4,
        // These are also ordinary words, but text does not open with a small number.
        [size, ..] if any(4, &[b"mdat"]) || (*size < 9 && any(4, &[b"free", b"skip", b"wide", b"pnot"])) => {
            Container::Mp4
        }
        [0x1a, 0x45, 0xdf, 0xa3, ..] => Container::Matroska,
        [b'F', b'L', b'V', 1, ..] => Container::Flv,
        [0x30, 0x26, 0xb2, 0x75, 0x8e, 0x66, 0xcf, 0x11, ..] => Container::Asf,
        [0x06, 0x0e, 0x2b, 0x34, 0x02, 0x05, 0x01, 0x01, ..] => Container::Mxf,
        [0, 0, 1, 0xba, ..] => Container::MpegPs,
        _ if has(0, b"RIFF") && has(8, b"AVI ") => Container::Avi,
        _ if any(0, &[b"RIFF", b"RF64", b"BW64"]) && has(8, b"WAVE") => Container::Wav,
        _ if has(0, b"FORM") && any(8, &[b"AIFF", b"AIFC"]) => Container::Aiff,
        _ if has(0, b"OggS\0") => Container::Ogg,
        _ if has(0, b"fLaC") => Container::Flac,
        _ if has(0, b"caff\0") => Container::Caf,
        _ if is_transport_stream(head) => Container::MpegTs,
        [0x0b, 0x77, ..] => Container::Ac3,
        [0xff, second, ..] if second & 0xf6 == 0xf0 => Container::Adts,
        // Layers II and III only: layer I would take in text that opens with UTF-16's byte-order mark.
        [0xff, second, third, ..] if matches!(second & 0xe6, 0xe2 | 0xe4) && third >> 4 != 15 => {
            Container::Mp3
        }
        _ => return None,
    })
}

/// A recording may open in mid-packet, and packets may carry a time stamp or a checksum.
fn is_transport_stream(head: &[u8]) -> bool {
    const PACKETS: usize = 6;
    [188, 192, 204].into_iter().any(|packet_bytes| {
        let is_sync = |offset: usize| head.get(offset) == Some(&0x47);
        (0..packet_bytes).any(|start| (0..PACKETS).all(|packet| is_sync(start + packet * packet_bytes)))
    })
}

fn describe(head: &[u8]) -> &'static str {
    let text = String::from_utf8_lossy(&head[..head.len().min(SNIFF_BYTES)]).to_ascii_lowercase();
    let text = text.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']);
    let lists = ["#extm3u", "ffconcat", "file ", "[playlist]", "[reference]", "v=0", "http:", "https:"];
    if lists.iter().any(|mark| text.starts_with(mark))
        || (text.starts_with('<')
            && ["<mpd", "<asx", "<smil", "<playlist"].iter().any(|tag| text.contains(tag)))
    {
        "it is a playlist or script that names other files"
    } else if [&b"\xff\xd8\xff"[..], b"\x89PNG", b"GIF8"].iter().any(|mark| head.starts_with(mark)) {
        "it is a picture"
    } else {
        "its first bytes match no known format"
    }
}
