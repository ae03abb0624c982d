//! Tells from a video track's keyframes, as its bytes pass, whether its picture changes size or shape. Pure.

use std::ops::Range;

use crate::codec::frame_size;
use crate::codec::nal::Framing;
use crate::demux::SourceTrack;

/// How much of a keyframe is looked at. An encoder's notes may come before the parameter sets.
pub const OPENING_BYTES: usize = 2048;
/// Of keyframes that follow each other directly, one in so many is looked at.
const RUN_STEP: usize = 25;
const SHAPES_MAX: usize = 64;

/// The coded size of a picture, and its pixel aspect if the codec states one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Shape {
    pub size: [u32; 2],
    pub pixel_aspect: Option<[u32; 2]>,
}

/// Watches one track.
pub struct ShapeWatch {
    codec: String,
    framings: Vec<Option<Framing>>,
    /// The openings that are still to come, each with its sample entry, the next one last.
    awaited: Vec<(Range<u64>, u8)>,
    opening: Vec<u8>,
    /// How much of the track has passed.
    offset: u64,
    /// The entry and the shape of the last keyframe.
    current: Option<(u8, Shape)>,
    /// Each with the number of its keyframes.
    shapes: Vec<(Shape, usize)>,
}

impl ShapeWatch {
    /// `None` unless `track` is video.
    pub fn new(track: &SourceTrack) -> Option<Self> {
        track.format.picture?;
        let (mut awaited, mut offset, mut run) = (Vec::new(), 0, 0);
        for sample in &track.samples {
            let size_bytes = u64::from(sample.size_bytes);
            if sample.keyframe && run % RUN_STEP == 0 && size_bytes > 0 {
                awaited.push((offset..offset + size_bytes.min(OPENING_BYTES as u64), sample.entry));
            }
            (offset, run) = (offset + size_bytes, if sample.keyframe { run + 1 } else { 0 });
        }
        awaited.reverse();
        let framings = track.sample_entries.iter().map(|entry| Framing::of(entry)).collect();
        let (codec, opening, shapes) = (track.format.codec.clone(), Vec::new(), Vec::new());
        Some(Self { codec, framings, awaited, opening, offset: 0, current: None, shapes })
    }

    /// Whether a change is likely enough to be ready for, in a track whose first frame opens with `first`.
    pub fn may_change(&self, first: &[u8]) -> bool {
        match &self.framings[..] {
            [Some(only)] => only.sequence(first).is_some(),
            _ => true,
        }
    }

    /// Takes the track's next bytes.
    pub fn take(&mut self, bytes: &[u8]) {
        let (start, end) = (self.offset, self.offset + bytes.len() as u64);
        while let Some((wanted, entry)) = self.awaited.last().filter(|it| it.0.start < end).cloned() {
            let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
            self.opening.extend(&bytes[within(wanted.start)..within(wanted.end)]);
            if wanted.end > end {
                break;
            }
            self.count(entry);
            self.opening.clear();
            self.awaited.pop();
        }
        self.offset = end;
    }

    /// Whether it has seen more than one shape.
    pub fn has_changed(&self) -> bool {
        self.shapes.len() > 1
    }

    /// The bytes of the track that it needs next. Those before them may be [skipped](Self::skip_to).
    pub(super) fn awaited(&self) -> Option<Range<u64>> {
        self.awaited.last().map(|(wanted, _)| wanted.start.max(self.offset)..wanted.end)
    }

    pub(super) fn skip_to(&mut self, offset: u64) {
        self.offset = offset;
    }

    /// The frame for all of the track: the largest picture that looks like the commonest.
    pub(super) fn frame(&self) -> Option<Shape> {
        let commonest = self.shapes.iter().rev().max_by_key(|it| it.1)?.0;
        let alike = self
            .shapes
            .iter()
            .map(|it| it.0)
            .filter(|it| (it.ratio() / commonest.ratio() - 1.0).abs() < 0.02);
        alike.max_by_key(|it| it.size[1])
    }

    fn count(&mut self, entry: u8) {
        let of_size = |size| Shape { size, pixel_aspect: None };
        let found = match self.framings.get(usize::from(entry)) {
            Some(Some(framing)) => {
                let is_avc = self.codec.starts_with("avc");
                let read = |units: &[u8]| {
                    let sequence = framing.sequence(units)?;
                    Some(Shape {
                        size: sequence.size.map(Into::into),
                        pixel_aspect: is_avc.then_some(sequence.pixel_aspect),
                    })
                };
                let same = self.current.filter(|it| it.0 == entry).map(|it| it.1);
                read(&self.opening).or(same).or_else(|| read(&framing.parameter_sets))
            }
            _ if self.codec.starts_with("vp09") => frame_size::of_vp9(&self.opening).map(of_size),
            _ => frame_size::of_av1(&self.opening).map(of_size),
        };
        let Some(shape) = found else { return };
        self.current = Some((entry, shape));
        let is_same =
            |other: &Shape| other.size == shape.size && (other.ratio() / shape.ratio() - 1.0).abs() < 0.02;
        match self.shapes.iter().position(|it| is_same(&it.0)) {
            Some(place) => self.shapes[place].1 += 1,
            None if self.shapes.len() < SHAPES_MAX => self.shapes.push((shape, 1)),
            None => {}
        }
    }
}

impl Shape {
    fn ratio(self) -> f64 {
        let ([width, height], [across, down]) =
            (self.size.map(f64::from), self.pixel_aspect.unwrap_or([1, 1]).map(f64::from));
        width * across / (height * down)
    }
}
