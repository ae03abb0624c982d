//! A recording's reports may come twice, late or never.

use ropewalk_api::internal::{RecordingEnd, RecordingReport, SEALS_AHEAD_MAX, Seal, seal_bundle};
use ropewalk_api::recordings::{NewRecording, RecordingState};

use super::*;
use crate::catalog::recordings;

async fn start(catalog: &Catalog) -> RopeId {
    let id = random_id();
    let rope = NewRope::new(id, "Live".into(), false, RopeAccess::of(UserId("admin".into())), "Recorded");
    let terms = NewRecording::default().terms().unwrap();
    let begin = recordings::Command::Begin { rope, node: random_id(), disks: vec![disk(1)], terms };
    catalog.write(begin.into(), None).await.unwrap();
    id
}

/// Each seal has six seconds.
async fn report(
    catalog: &Catalog,
    rope: RopeId,
    numbers: &[u64],
    seals_begun: Option<u64>,
) -> Result<bool, Problem> {
    let seal = |&number| {
        let media = media::ingested(seal_bundle(rope, number));
        Seal { number, tracks: media.timeline.tracks, strands: media.strands, disks: vec![disk(1)] }
    };
    let end =
        seals_begun.map(|_| RecordingEnd { state: RecordingState::Finished, reason: None, seals_begun });
    let seals = numbers.iter().map(seal).collect();
    catalog
        .report_recording(RecordingReport { rope, seals, left_out: Vec::new(), warnings: Vec::new(), end })
        .await
}

async fn duration_s(catalog: &Catalog, rope: RopeId) -> f64 {
    catalog.read(move |view| view.rope(rope)).await.unwrap().unwrap().playable.timeline.duration().seconds()
}

#[tokio::test]
async fn a_seal_counts_once_and_only_in_its_turn() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let rope = start(&catalog).await;
    for numbers in [&[0][..], &[0], &[0, 1, 2]] {
        assert_eq!(report(&catalog, rope, numbers, None).await, Ok(true));
    }
    assert!(report(&catalog, rope, &[3, 5], None).await.is_err_and(|problem| problem.status < 500));
    assert_eq!(duration_s(&catalog, rope).await, 18.0);
    for _ in 0..2 {
        assert_eq!(report(&catalog, rope, &[3], Some(4)).await, Ok(false));
    }
    assert_eq!((duration_s(&catalog, rope).await, garbage(&catalog, disk(1)).await.len()), (24.0, 0));
    catalog.close().await;
}

#[tokio::test]
async fn whatever_a_lost_node_may_have_written_is_garbage_and_never_joins_the_rope() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let rope = start(&catalog).await;
    report(&catalog, rope, &[0], None).await.unwrap();
    let record = catalog.read(move |view| view.recording(rope)).await.unwrap().unwrap();
    catalog.write(recordings::Command::interrupt(&record, "lost").into(), None).await.unwrap();
    assert_eq!(report(&catalog, rope, &[1], Some(2)).await, Ok(false));

    let garbage = garbage(&catalog, disk(1)).await;
    let is_garbage = |number| garbage.contains(&Garbage::Strand(seal_bundle(rope, number).strand(1)));
    assert_eq!([0, 1, SEALS_AHEAD_MAX].map(is_garbage), [false, true, true]);
    let head = catalog.read(move |view| view.head(rope)).await.unwrap().unwrap();
    assert_eq!((head.interrupted, head.recording, duration_s(&catalog, rope).await), (true, false, 6.0));

    catalog.write(recordings::Command::Forget { ropes: vec![rope] }.into(), None).await.unwrap();
    assert_eq!(catalog.read(|view| view.newest_recordings(None, 10)).await.unwrap(), []);
    assert_eq!(duration_s(&catalog, rope).await, 6.0);
    catalog.close().await;
}
