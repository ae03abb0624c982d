use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::strand::{BlockTable, Sample};
use crate::{Format, Interval, Picture, Piece, Sound, Ticks, Timescale};

/// Frames in a second, and in a group of pictures.
const RATE: i64 = 25;
const GROUP: i64 = 10;

/// The codec and height of each strand, by the first byte of its id.
const FORMATS: [(&str, u32); 8] = [
    ("avc1.64001f", 720),
    ("avc1.42001e", 360),
    ("mp4a.40.2", 0),
    ("wvtt", 0),
    ("hvc1.1.6.L93", 720),
    ("jpeg", 90),
    ("avc1.42001e", 336),
    ("opus", 0),
];

fn time(frames: i64) -> RopeTime {
    RopeTime(RopeTime::SECOND.0 / RATE * frames)
}

fn format(kind: u8) -> Format {
    let (codec, height) = FORMATS[usize::from(kind)];
    let medium = match codec {
        "wvtt" => Medium::Text,
        "jpeg" => Medium::Image,
        _ if height == 0 => Medium::Audio,
        _ => Medium::Video,
    };
    Format {
        medium,
        codec: codec.into(),
        timescale: Timescale::new(RATE as u32).unwrap(),
        picture: (height > 0).then_some(Picture {
            width: height,
            height,
            display_size: [0; 2],
            matrix: Picture::UPRIGHT,
        }),
        sound: (medium == Medium::Audio).then_some(Sound { sample_rate_hz: 48_000, channels: 2 }),
        packing: 0,
    }
}

/// A rope with a track of each kind and length, whose strands no other `number` has.
fn rope(number: u8, tracks: &[(u8, i64)]) -> Timeline {
    let track = |(&(kind, frames), id): (&(u8, i64), u8)| {
        let mut strand = [number; 16];
        (strand[0], strand[1]) = (kind, id);
        let medium = format(kind).medium;
        Track {
            id: TrackId(id.into()),
            medium,
            role: match medium {
                Medium::Text => Role::Subtitles,
                Medium::Image => Role::Poster,
                _ => Role::Main,
            },
            name: None,
            language: None,
            default: true,
            rendition_of: None,
            pieces: vec![Piece::Interval(Interval {
                strand: strand.into(),
                start: Ticks(0),
                duration: time(frames),
            })],
        }
    };
    Timeline { tracks: tracks.iter().zip(1..).map(track).collect() }
}

/// Calls until every question is answered.
fn answering<T>(ropes: &[&Timeline], call: impl Fn(&Strands) -> Result<T, Error>) -> Result<T, Error> {
    let (mut strands, mut table, mut tables) = (Strands::default(), BlockTable::default(), Vec::new());
    for id in ropes.iter().flat_map(|rope| rope.strands()) {
        strands.add_format(id, format(id.to_bytes()[0]));
    }
    let sample = |n| Sample { size_bytes: 1, duration: 1, composition_offset: 0, keyframe: n == 0, entry: 0 };
    (0..10).for_each(|_| table.push_samples(&(0..GROUP).map(sample).collect::<Vec<_>>(), &mut tables));
    loop {
        let probes = match call(&strands) {
            Err(Error::Needs(probes)) => probes,
            done => return done,
        };
        for probe in probes {
            strands.add_frames(
                probe.answer(&table, &tables[table.sample_tables(probe.blocks(&table))]).unwrap(),
            );
        }
    }
}

fn edit(operation: Operation) -> Edit {
    Edit { operation, media: vec![], tracks: vec![], exact: false }
}

fn concat(base: &Timeline, other: &Timeline) -> Edited {
    let edit = edit(Operation::Concat { with: Clip { timeline: other, start: None, end: None } });
    answering(&[base, other], |strands| apply(base, &edit, strands)).unwrap()
}

/// For each track, the kind and the rope's number of each of its strands.
fn sources(timeline: &Timeline) -> Vec<Vec<(u8, u8)>> {
    let source = |interval: &Interval| (interval.strand.to_bytes()[0], interval.strand.to_bytes()[2]);
    timeline.tracks.iter().map(|track| track.intervals().map(source).collect()).collect()
}

/// A frame of a strand, or a frame's time of nothing.
type Cell = Option<(StrandId, i64)>;

const MEDIA: [Medium; 3] = [Medium::Video, Medium::Audio, Medium::Text];

fn cells(timeline: &Timeline) -> [Vec<Cell>; 3] {
    MEDIA.map(|medium| {
        let pieces =
            timeline.tracks.iter().filter(|track| track.medium == medium).flat_map(|track| &track.pieces);
        let of_piece = |&piece: &Piece| {
            (0..piece.duration().0 / time(1).0).map(move |frame| match piece {
                Piece::Gap(_) => None,
                Piece::Interval(interval) => Some((interval.strand, interval.start.0 + frame)),
            })
        };
        pieces.flat_map(of_piece).collect()
    })
}

fn cut_out(cells: &[Cell], frames: Range<usize>) -> Vec<Cell> {
    frames.map(|frame| cells.get(frame).copied().flatten()).collect()
}

/// The nearest frame that starts a group of pictures or a piece, looked for one frame at a time.
fn nearest_keyframe(video: &[Cell], asked: usize, length: usize) -> usize {
    let can_cut = |frame: usize| match video.get(frame).copied().flatten() {
        Some((strand, number)) => {
            frame == 0 || number % GROUP == 0 || video[frame - 1] != Some((strand, number - 1))
        }
        None => true,
    };
    (0..=length).filter(|&frame| can_cut(frame)).min_by_key(|frame| frame.abs_diff(asked)).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn random_edits_agree_with_a_list_of_frames(
        steps in prop::collection::vec((0..5, 0usize..4, 0usize..6, any::<bool>(), prop::array::uniform4(0usize..1000)), 1..12),
    ) {
        let mut ropes = [
            rope(0, &[(0, 100), (2, 97), (3, 120)]),
            rope(1, &[(1, 40), (2, 70)]),
            rope(2, &[(2, 50), (3, 20)]),
            rope(3, &[(0, 60)]),
        ];
        for (kind, other, subset, exact, places) in steps {
            let (base, with) = (&ropes[0], &ropes[other]);
            let (ours, theirs) = (cells(base), cells(with));
            let length = |cells: &[Vec<Cell>; 3]| cells[0].len().max(cells[1].len());
            let pair = |cells, first: usize, second: usize| {
                let [first, second] = [first, second].map(|place| place % (length(cells) + 1));
                [first.min(second), first.max(second)]
            };
            let (own, taken) = (pair(&ours, places[0], places[1]), pair(&theirs, places[2], places[3]));
            let ([start, end], [from, to]) = (own.map(|at| time(at as i64)), taken.map(|at| time(at as i64)));
            let with_clip = Clip { timeline: with, start: Some(from), end: Some(to) };
            let (operation, own) = match kind {
                0 => (Operation::Substring { start, end }, own),
                1 => (Operation::Delete { start, end }, own),
                2 => (Operation::Replace { start, end, with: with_clip }, own),
                3 => (Operation::Insert { at: start, with: with_clip }, [own[0]; 2]),
                _ => (Operation::Concat { with: with_clip }, [length(&ours); 2]),
            };
            let request = Edit { media: MEDIA.get(subset).into_iter().copied().collect(), exact, ..edit(operation) };
            let result = answering(&[base, with], |strands| apply(base, &request, strands));

            let is_chosen = |medium: usize| subset >= 3 || subset == medium;
            let is_whole = (0..2).all(|medium| is_chosen(medium) || ours[medium].is_empty());
            let land = |cells: &[Vec<Cell>; 3], asked: [usize; 2]| {
                asked.map(|at| if exact || !is_chosen(0) { at } else { nearest_keyframe(&cells[0], at, length(cells)) })
            };
            let ([start, end], [from, to]) = (land(&ours, own), if kind < 2 { [0; 2] } else { land(&theirs, taken) });
            let expected = [0, 1, 2].map(|medium| {
                let mut cells = match kind {
                    0 if is_chosen(medium) => cut_out(&ours[medium], start..end),
                    0 => Vec::new(),
                    _ if !is_whole && !is_chosen(medium) => ours[medium].clone(),
                    _ => {
                        let mut middle = cut_out(if is_chosen(medium) { &theirs[medium] } else { &[] }, from..to);
                        middle.resize(middle.len().max(if is_whole { 0 } else { end - start }), None);
                        [cut_out(&ours[medium], 0..start), middle, cut_out(&ours[medium], end..length(&ours))].concat()
                    }
                };
                while cells.pop_if(|cell| cell.is_none()).is_some() {}
                cells
            });
            let source = if kind < 2 { &ours } else { &theirs };
            let is_wrong = (kind < 3 && start == end)
                || (kind >= 2 && from == to)
                || length(&expected) == 0
                || (subset < 3 && source[subset].is_empty());
            prop_assert_eq!(matches!(result, Err(Error::Invalid { .. })), is_wrong, "{:?}", result);
            if let Ok(edited) = result {
                prop_assert_eq!(cells(&edited.timeline), expected);
                ropes[0] = edited.timeline;
            }
        }
    }
}

#[test]
fn a_wrong_request_names_its_field() {
    let (base, silent) = (rope(0, &[(0, 100), (2, 100)]), rope(1, &[(0, 50)]));
    let clip = |start, end| Clip { timeline: &silent, start: Some(time(start)), end: Some(time(end)) };
    let delete = |start, end| edit(Operation::Delete { start: time(start), end: time(end) });
    for (request, expected) in [
        (delete(-1, 10), "start_s"),
        (delete(100, 100), "start_s"),
        (delete(50, 10), "end_s"),
        (delete(50, 103), "end_s"),
        (delete(11, 13), "end_s"),
        (delete(0, 100), "end_s"),
        (Edit { media: vec![Medium::Text], ..delete(0, 10) }, "media"),
        (Edit { tracks: vec![TrackId(3)], ..delete(0, 10) }, "tracks"),
        (edit(Operation::Insert { at: time(200), with: clip(0, 10) }), "at_s"),
        (edit(Operation::Concat { with: clip(60, 70) }), "with.start_s"),
        (edit(Operation::Concat { with: clip(20, 10) }), "with.end_s"),
        (Edit { media: vec![Medium::Audio], ..edit(Operation::Concat { with: clip(0, 10) }) }, "media"),
    ] {
        let result = answering(&[&base, &silent], |strands| apply(&base, &request, strands));
        assert!(
            matches!(result, Err(Error::Invalid { field, .. }) if field == expected),
            "{request:?}: {result:?}"
        );
    }
}

#[test]
fn putting_back_what_was_deleted_gives_the_rope_as_it_was() {
    let base = rope(0, &[(0, 100), (2, 100), (5, 9000)]);
    let run = |from: &Timeline, operation| {
        answering(&[&base], |strands| apply(from, &edit(operation), strands)).unwrap()
    };
    let shorter = run(&base, Operation::Delete { start: time(18), end: time(44) });
    assert_eq!(shorter.cuts.iter().map(|cut| cut.landed).collect::<Vec<_>>(), [time(20), time(40)]);
    let with = Clip { timeline: &base, start: Some(time(20)), end: Some(time(40)) };
    assert_eq!(run(&shorter.timeline, Operation::Insert { at: time(20), with }).timeline, base);
}

#[test]
fn tracks_are_matched_by_language_and_no_sound_falls_silent() {
    let label = |mut timeline: Timeline, languages: &[&str]| {
        timeline
            .tracks
            .iter_mut()
            .zip(languages)
            .for_each(|(track, &code)| track.language = Some(code.into()));
        timeline
    };
    let base = label(rope(0, &[(2, 50), (2, 50), (2, 50), (3, 50)]), &["eng", "fra", "deu", "en"]);
    let other = label(rope(1, &[(2, 50), (7, 50), (3, 50)]), &["fr", "en", "es"]);
    let expected =
        [vec![(2, 0), (7, 1)], vec![(2, 0), (2, 1)], vec![(2, 0), (2, 1)], vec![(3, 0)], vec![(3, 1)]];
    let joined = concat(&base, &other).timeline;
    assert_eq!(sources(&joined), expected);
    assert_eq!((joined.tracks[4].pieces[0], joined.tracks[4].default), (Piece::Gap(time(50)), false));

    let found = answering(&[&joined], |strands| recodes(&joined, &[&base, &other], strands)).unwrap();
    let found: Vec<_> =
        found.iter().map(|recode| (recode.track, recode.time.clone(), recode.reason)).collect();
    assert_eq!(found, [(TrackId(1), time(50)..time(100), Reason::Format)]);
}

#[test]
fn a_rendition_takes_the_nearest_track_or_is_dropped() {
    let ladder = |number, kinds: &[u8]| {
        let mut timeline = rope(number, &kinds.iter().map(|&kind| (kind, 50)).collect::<Vec<_>>());
        timeline.tracks[1..].iter_mut().for_each(|track| track.rendition_of = Some(TrackId(1)));
        timeline
    };
    let base = ladder(0, &[0, 1]);
    // A step that took the full picture would no longer be lighter.
    assert_eq!(sources(&concat(&base, &ladder(1, &[0])).timeline), [[(0, 0), (0, 1)]]);
    assert_eq!(
        sources(&concat(&base, &ladder(1, &[4, 6, 0])).timeline),
        [[(0, 0), (0, 1)], [(1, 0), (6, 1)]]
    );
    let joined = concat(&base, &ladder(1, &[4]));
    assert_eq!((sources(&joined.timeline), joined.dropped), (vec![vec![(0, 0), (4, 1)]], vec![TrackId(2)]));
}

#[test]
fn a_rope_gains_a_poster_only_if_it_has_none() {
    let (bare, first, second) =
        (rope(0, &[(0, 50)]), rope(1, &[(0, 50), (5, 900)]), rope(2, &[(0, 50), (5, 900)]));
    let joined = concat(&concat(&bare, &first).timeline, &second).timeline;
    assert_eq!((&joined.tracks[1..], joined.duration()), (&first.tracks[1..], time(150)));
}

#[test]
fn thumbnails_go_with_the_main_picture_and_with_no_other_track() {
    let mut angles = rope(0, &[(0, 50), (0, 50), (2, 50), (5, 50)]);
    angles.tracks[3].role = Role::Sprite;
    let sprite_after = |operation, tracks: &[u32]| {
        let edit = Edit { tracks: tracks.iter().copied().map(TrackId).collect(), ..edit(operation) };
        let edited = answering(&[&angles], |strands| apply(&angles, &edit, strands)).unwrap();
        edited.timeline.tracks.iter().find(|track| track.role == Role::Sprite).map(Track::duration)
    };
    let substring = Operation::Substring { start: time(10), end: time(30) };
    let concat = Operation::Concat { with: Clip { timeline: &angles, start: None, end: None } };
    assert_eq!([sprite_after(substring, &[1]), sprite_after(concat, &[1])], [20, 100].map(|n| Some(time(n))));
    for others in [&[2][..], &[3, 4]] {
        assert_eq!([sprite_after(substring, others), sprite_after(concat, others)], [None, Some(time(50))]);
    }
}

#[test]
fn only_formats_that_one_decoder_plays_fit() {
    let (video, sound) = (format(0), format(2));
    let turned =
        Picture { matrix: [0, 0x1_0000, 0, -0x1_0000, 0, 0, 0, 0, 0x4000_0000], ..video.picture.unwrap() };
    assert!(fits(&video, &Format { timescale: Timescale::new(90_000).unwrap(), ..format(1) }));
    for other in [
        format(4),
        Format { packing: 2, ..format(0) },
        Format { picture: Some(turned), ..format(0) },
        Format { codec: "avc1.6e001f".into(), ..format(0) },
    ] {
        assert!(!fits(&video, &other), "{other:?}");
    }
    assert!(!fits(
        &sound,
        &Format { sound: Some(Sound { sample_rate_hz: 44_100, channels: 2 }), ..format(2) }
    ));
}
