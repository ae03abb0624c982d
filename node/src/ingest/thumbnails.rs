//! The poster and sprite of an MP4 that is stored as it is, from keyframes picked out as they pass.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use ropewalk_api::Problem;
use ropewalk_media::convert::{self, Extras, Keyframe, Keyframes, Thumbnails};
use ropewalk_media::demux::Movie;
use tokio_util::sync::CancellationToken;

use crate::convert::problems::scratch_problem;
use crate::convert::queue::{ConversionQueue, Folder};

const FILE_NAME: &str = "keyframes";
const TIME_MAX: Duration = Duration::from_secs(120);

/// Keeps the frames in a scratch file, so that uploads which run together take no memory for them.
pub(crate) struct KeyframeCollector {
    track: usize,
    keyframes: Keyframes,
    /// The frames still to come with their places in the file, the next one last.
    awaited: Vec<(Keyframe, u64)>,
    /// How much of the track has passed.
    offset: u64,
    file: Result<(Folder, File), Problem>,
}

impl KeyframeCollector {
    /// `None` if there is no picture to take them from.
    pub fn new(conversions: &ConversionQueue, movie: &Movie) -> Option<Self> {
        let track = convert::main_picture(movie)?;
        let keyframes = Keyframes::choose(&movie.tracks[track])?;
        let (mut awaited, mut size_bytes) = (Vec::new(), 0);
        for &frame in keyframes.frames() {
            awaited.push((frame, size_bytes));
            size_bytes += u64::from(frame.size_bytes);
        }
        awaited.sort_by_key(|(frame, _)| std::cmp::Reverse(frame.track_offset));
        let file = conversions.folder().and_then(|folder| {
            folder.check_room(size_bytes)?;
            let file = File::create(folder.path(FILE_NAME)).map_err(scratch_problem)?;
            Ok((folder, file))
        });
        Some(Self { track, keyframes, awaited, offset: 0, file })
    }

    /// Takes the next bytes of one of the movie's tracks.
    pub fn take(&mut self, track: usize, bytes: &[u8]) {
        let (Ok((_, file)), true) = (&self.file, track == self.track) else { return };
        let (start, end) = (self.offset, self.offset + bytes.len() as u64);
        let end_of = |frame: &Keyframe| frame.track_offset + u64::from(frame.size_bytes);
        let mut begun = self.awaited.iter().rev().take_while(|(frame, _)| frame.track_offset < end);
        let written = begun.try_for_each(|(frame, place)| {
            let (from, to) = (frame.track_offset.max(start), end_of(frame).min(end));
            let part = &bytes[(from - start) as usize..(to - start) as usize];
            file.write_all_at(part, place + from - frame.track_offset)
        });
        while self.awaited.pop_if(|(frame, _)| end_of(frame) <= end).is_some() {}
        self.offset = end;
        if let Err(error) = written {
            self.file = Err(scratch_problem(error));
        }
    }

    /// The images, or a note on why there are none.
    pub fn finish(self, conversions: &ConversionQueue, cancel: &CancellationToken) -> Extras {
        const WHAT: &str = "the poster and the sprite";
        let slot = self.file.and_then(|(folder, _)| conversions.slot_in(folder, true, cancel));
        let made = slot.map_err(|problem| format!("Left out {WHAT}: {problem}.")).and_then(|mut slot| {
            slot.converter.time_base = TIME_MAX;
            let path = slot.path(FILE_NAME);
            let made = slot.run(cancel, &|_| (), |converter, control| {
                fs::write(&path, self.keyframes.to_mp4(fs::read(&path)?)?)?;
                converter.thumbnails(&path, &self.keyframes, control)
            });
            made.map_err(|error| error.as_note(WHAT))
        });
        match made {
            Ok(Thumbnails { poster, sprite }) => {
                Extras { poster: Some(poster), sprite: Some(sprite), ..Extras::default() }
            }
            Err(note) => Extras { notes: vec![note], ..Extras::default() },
        }
    }
}
