//! The guards that hold whatever a leader asks for.

use jiff::SignedDuration;
use ropewalk_placement::repair::Condition::{self, Copying, Whole};

use super::*;
use crate::catalog::records::Receipt;

/// A catalog with one rope, on disk 1.
async fn with_bundle(directory: &Path) -> (Catalog, UploadId) {
    let catalog = open(directory).await;
    let upload = begin(&catalog, disk(1)).await;
    commit(&catalog, upload, media::ingested(upload)).await.unwrap();
    (catalog, upload)
}

async fn set(
    catalog: &Catalog,
    bundle: UploadId,
    number: u8,
    condition: Option<Condition>,
) -> Result<(), Problem> {
    let revision = catalog.read(move |view| view.bundle(bundle)).await.unwrap().unwrap().revision;
    catalog.write(Command::SetReplica { bundle, revision, disk: disk(number), condition }, None).await
}

#[tokio::test]
async fn a_replica_is_named_before_it_is_whole_and_the_last_whole_one_is_never_dropped() {
    let directory = tempdir().unwrap();
    let (catalog, bundle) = with_bundle(directory.path()).await;
    assert_eq!(set(&catalog, bundle, 2, Some(Whole)).await, Err(Rejection::Outdated.into()));
    set(&catalog, bundle, 2, Some(Copying)).await.unwrap();
    assert_eq!(set(&catalog, bundle, 1, None).await, Err(Rejection::LastReplica.into()));

    let stale = Command::SetReplica { bundle, revision: 1, disk: disk(2), condition: Some(Whole) };
    assert_eq!(catalog.write(stale, None).await, Err(Rejection::Outdated.into()));
    set(&catalog, bundle, 2, Some(Whole)).await.unwrap();
    catalog
        .write(Command::ReportDamage { disk: disk(2), strands: vec![bundle.strand(1)] }, None)
        .await
        .unwrap();
    assert_eq!(set(&catalog, bundle, 1, None).await, Err(Rejection::LastReplica.into()));

    catalog.write(Command::Disown { disk: disk(1), strands: vec![bundle.strand(0)] }, None).await.unwrap();
    assert_eq!(garbage(&catalog, disk(1)).await, [].into());
    catalog.close().await;
}

#[tokio::test]
async fn no_copy_is_named_while_a_call_to_remove_it_may_be_on_its_way() {
    let directory = tempdir().unwrap();
    let (catalog, bundle) = with_bundle(directory.path()).await;
    let items = vec![Garbage::Strand(bundle.strand(0)), Garbage::Strand(bundle.strand(1))];
    let claim = async |claim| {
        catalog
            .write(Command::ClaimGarbage { disk: disk(2), garbage: items.clone(), claim }, None)
            .await
            .unwrap()
    };
    let collect_and_copy = async |claim| {
        let collected =
            Command::Collected { disk: disk(2), garbage: items.clone(), claim, at: Timestamp::now() };
        catalog.write(collected, None).await.unwrap();
        set(&catalog, bundle, 2, Some(Copying)).await
    };
    set(&catalog, bundle, 2, Some(Copying)).await.unwrap();
    set(&catalog, bundle, 2, None).await.unwrap();
    claim(1).await;
    assert_eq!(collect_and_copy(1).await, Ok(()), "one collector, whose call was answered");

    set(&catalog, bundle, 2, None).await.unwrap();
    claim(1).await;
    claim(2).await;
    assert_eq!(collect_and_copy(1).await, Err(Rejection::RemovalPending.into()), "the old leader");
    assert_eq!(collect_and_copy(2).await, Err(Rejection::RemovalPending.into()), "the new one");
    let removals = catalog.read(|view| view.garbage(disk(2), None, 9)).await.unwrap();
    assert!(removals[0].rests_until.unwrap() > Timestamp::now() + SignedDuration::from_mins(3));
    claim(2).await;
    assert_eq!(collect_and_copy(2).await, Ok(()), "after the rest");
    catalog.close().await;
}

#[tokio::test]
async fn a_keyed_write_is_made_once_until_its_receipt_expires_or_is_crowded_out() {
    let directory = tempdir().unwrap();
    let catalog = open(directory.path()).await;
    let rope = add(&catalog).await;
    let rename = async |key: &str, request: &str, hours, title: &str| {
        let at = Timestamp::UNIX_EPOCH + SignedDuration::from_hours(hours);
        let receipt = Receipt { key_hash: key.into(), request_hash: request.into(), at, rope: None };
        let command = Command::UpdateRope { rope, title: Some(title.into()), public: None, at };
        catalog.write(command.once(Some(receipt)), None).await?;
        Ok::<_, Problem>(catalog.read(move |view| view.head(rope)).await?.unwrap().title)
    };
    assert_eq!(rename("k", "r", 0, "first").await.unwrap(), "first");
    assert_eq!(rename("k", "r", 23, "again").await.unwrap(), "first");
    assert_eq!(rename("k", "other", 23, "other").await, Err(Rejection::KeyReused.into()));
    assert_eq!(rename("k", "other", 25, "expired").await.unwrap(), "expired");

    for number in 0..40 {
        rename(&number.to_string(), "r", 25, "crowd").await.unwrap();
    }
    let kept = catalog.read(|view| view.scan(&records::receipt(""), None, usize::MAX)).await.unwrap();
    assert_eq!(kept.len(), 16);
    assert_eq!(rename("39", "r", 25, "again").await.unwrap(), "crowd");
    catalog.close().await;
}
