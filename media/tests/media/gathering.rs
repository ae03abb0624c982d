//! Gathering changes where blocks lie, and not a byte of what is served.

use ropewalk_media::cmaf::Presentation;
use ropewalk_media::mp4::Selection;
use ropewalk_rope::edit::{self, Edit, Operation};

use crate::seams::FIRST;
use crate::support::editing::part;
use crate::support::numbered::{H264, clip};
use crate::support::{Stored, seconds};

fn served(stored: &Stored, selection: &Selection) -> impl PartialEq + use<> {
    let presentation = Presentation::plan(&stored.timeline, &stored.strands, selection).unwrap();
    (stored.serve(selection), stored.files(&presentation, selection))
}

#[test]
fn random_ropes_are_served_the_same_once_gathered() {
    let mut library = Stored::new(&FIRST);
    let open = H264.replace("b-adapt=0", "b-adapt=0:open-gop=1").replace("-g 50", "-g 10");
    let mut sources = vec![library.timeline.clone()];
    sources.extend(
        [&open, &format!("{H264} -profile:v baseline")].map(|options| library.take(&clip(0, options))),
    );
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut stored = library.clone();
        // Cuts fall anywhere and nothing is encoded anew, so pieces also start and end among reordered frames.
        for _ in 0..6 {
            let start_s = f64::from(random.u32(0..148)) / 25.0;
            let end_s = (start_s + 0.05 + random.f64() * 2.0).min(6.0);
            let at = seconds(stored.timeline.duration().seconds() * random.f64());
            let operation = Operation::Insert { at, with: part(&sources[random.usize(..3)], start_s, end_s) };
            let edit = Edit { operation, media: vec![], tracks: vec![], exact: true };
            stored.timeline =
                stored.answering(|strands| edit::apply(&stored.timeline, &edit, strands)).timeline;
        }
        let start = seconds(random.f64() * 5.0);
        let selections = [
            Selection::default(),
            Selection { start: Some(start), end: Some(start + seconds(2.0)), ..Selection::default() },
        ];
        let before = selections.each_ref().map(|selection| served(&stored, selection));
        assert!(stored.gather(3.0) + stored.gather(100.0) > 0);
        assert!(before == selections.each_ref().map(|selection| served(&stored, selection)));
        assert_eq!(stored.gather(100.0), 0);
    }
}

#[test]
fn long_pieces_and_lone_short_ones_are_not_copied() {
    let mut stored = Stored::new(&FIRST);
    let whole = stored.timeline.clone();
    for (start_s, end_s) in [(0.0, 2.0), (0.0, 6.0), (0.0, 2.0), (4.0, 6.0)] {
        stored.edit(Operation::Concat { with: part(&whole, start_s, end_s) });
    }
    assert_eq!(stored.gather(3.0), 2);
    let sources = whole.strands();
    for track in &stored.timeline.tracks {
        let copied: Vec<_> = track.intervals().map(|interval| !sources.contains(&interval.strand)).collect();
        assert_eq!(copied, [false, false, false, true, true]);
    }
}
