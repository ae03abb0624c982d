//! Edits and gathering, carried out as a coordinator and a node would.

use std::sync::Arc;

use ropewalk_media::mp4::Selection;
use ropewalk_rope::edit::{self, Clip, Edit, Operation, Recode, Strands};
use ropewalk_rope::gather::{self, Bounds, Part};
use ropewalk_rope::{Interval, Medium, Piece, RopeTime, Timeline, Track};

use super::{Stored, ffmpeg, seconds};

pub fn all(timeline: &Timeline) -> Clip<'_> {
    Clip { timeline, start: None, end: None }
}

pub fn part(timeline: &Timeline, start_s: f64, end_s: f64) -> Clip<'_> {
    Clip { timeline, start: Some(seconds(start_s)), end: Some(seconds(end_s)) }
}

pub fn delete(start_s: f64, end_s: f64) -> Operation<'static> {
    Operation::Delete { start: seconds(start_s), end: seconds(end_s) }
}

pub fn substring(start_s: f64, end_s: f64) -> Operation<'static> {
    Operation::Substring { start: seconds(start_s), end: seconds(end_s) }
}

impl Stored {
    /// Stores another file beside the rope, and returns its timeline.
    pub fn take(&mut self, file: &[u8]) -> Timeline {
        let own = std::mem::take(&mut self.timeline);
        for track in &ropewalk_media::demux::read(&mut &*file).unwrap().tracks {
            self.add_track(track, Some(file), RopeTime::SECOND);
        }
        std::mem::replace(&mut self.timeline, own)
    }

    /// Edits all tracks at keyframes, which must need no new strand.
    #[track_caller]
    pub fn edit(&mut self, operation: Operation) {
        assert_eq!(self.edit_as(operation, &[], false), []);
    }

    /// Edits the rope, and returns the stretches of video that were encoded anew for that.
    pub fn edit_as(&mut self, operation: Operation, media: &[Medium], exact: bool) -> Vec<Recode> {
        let (base, edit) =
            (self.timeline.clone(), Edit { operation, media: media.into(), tracks: vec![], exact });
        let mut inputs = vec![&base];
        if let Operation::Concat { with } | Operation::Insert { with, .. } | Operation::Replace { with, .. } =
            operation
        {
            inputs.push(with.timeline);
        }
        let mut result = self.answering(|strands| edit::apply(&base, &edit, strands)).timeline;
        let recodes = self.answering(|strands| edit::recodes(&result, &inputs, strands));
        for recode in &recodes {
            let with = self.recode(&base.tracks[0], recode);
            edit::substitute(&mut result, recode, with);
        }
        self.timeline = result;
        recodes
    }

    pub fn known(&self) -> Strands {
        let mut strands = Strands::default();
        self.strands.iter().for_each(|strand| strands.add(&strand.info()));
        strands
    }

    pub fn answering<T>(&self, call: impl Fn(&Strands) -> Result<T, edit::Error>) -> T {
        let mut strands = self.known();
        for _ in 0..40 {
            let probes = match call(&strands) {
                Err(edit::Error::Needs(probes)) => probes,
                done => return done.unwrap(),
            };
            for probe in probes {
                let table = &self.strands[self.number(probe.strand)].blocks;
                strands
                    .add_frames(probe.answer(table, self.tables(probe.strand, probe.blocks(table))).unwrap());
            }
        }
        panic!("the questions never end");
    }

    fn recode(&mut self, label: &Track, recode: &Recode) -> Interval {
        let pieces = recode.lead_in.iter().chain(&recode.intervals).copied().map(Piece::Interval).collect();
        self.timeline = Timeline { tracks: vec![Track { pieces, ..label.clone() }] };
        let frames = |duration: RopeTime| (duration.seconds() * 25.0).round();
        let skipped = frames(recode.lead_in.iter().map(|interval| interval.duration).sum());
        let end = skipped + frames(recode.time.end - recode.time.start);
        let encoder =
            if recode.format.codec.starts_with("avc") { "libx264 -qp 10" } else { super::numbered::HEVC };
        let arguments = format!(
            "-i in -vf trim=start_frame={skipped}:end_frame={end},setpts=PTS-STARTPTS -c:v {} out.mp4",
            encoder.trim_start_matches("-c:v ")
        );
        let file = ffmpeg::make_from(&self.serve(&Selection::default()), &arguments);
        *self.take(&file).tracks[0].intervals().next().unwrap()
    }

    /// Gathers whatever plays for less than `short_s`, and returns how many strands that made.
    pub fn gather(&mut self, short_s: f64) -> usize {
        let bounds = Bounds { short: seconds(short_s), copy_max: seconds(600.0) };
        let gatherings = gather::plan(&self.timeline, &self.known(), bounds);
        for gathering in &gatherings {
            let (mut parts, mut bytes) = (Vec::new(), Vec::new());
            for interval in &gathering.intervals {
                let index = &*self.strands[self.number(interval.strand)];
                let blocks = gather::blocks(index, interval);
                parts.push(Part { index, sample_tables: self.tables(interval.strand, blocks.clone()) });
                bytes.extend(self.bytes(interval.strand, blocks));
            }
            let gathered = gather::build(self.next_ids().0, gathering, &parts).unwrap();
            assert!(gather::apply(&mut self.timeline, gathering, &gathered.intervals));
            let index = ropewalk_rope::strand::StrandIndex::decode(&gathered.sealed.head).unwrap();
            assert_eq!((&index, index.sections.blocks_bytes), (&gathered.sealed.index, bytes.len() as u64));
            let tables = index.sections.sample_tables();
            self.sample_tables
                .push(gathered.sealed.head[tables.start as usize..tables.end as usize].to_vec());
            self.strands.push(Arc::new(index));
            self.blocks.push(bytes);
        }
        gatherings.len()
    }
}
