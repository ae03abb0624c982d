//! What the active cluster version lets into the log, and what carries it.

use ropewalk_api::{MinReplicas, SettingsPatch};

use super::*;

/// A cluster as release 0.1.0 founds it.
async fn at_first_version(directory: &Path) -> Catalog {
    let catalog = open(directory).await;
    let identity =
        Identity { cluster: random_id(), admin_token: TokenHash::of(b"t"), created_at: Timestamp::now() };
    catalog.write(Command::Found { identity }, None).await.unwrap();
    catalog
}

fn set_minimum() -> Command {
    let patch = SettingsPatch { replicas: Some(3), ..Default::default() };
    cluster::Command::SetMinReplicas { patch, min_replicas: MinReplicas::Count(3) }.into()
}

fn once(command: Command) -> Command {
    let (key_hash, request_hash) = Default::default();
    command.once(Some(records::Receipt { key_hash, request_hash, at: Timestamp::now(), rope: None }))
}

fn format_of(database: &Database) -> Vec<u8> {
    database.with(|db| Ok(db.get(database::FORMAT_KEY)?)).unwrap().unwrap()
}

/// The formats of the catalog, of its backup, of a catalog restored from that, and of one made from its snapshot.
async fn formats(catalog: &Catalog) -> [u32; 4] {
    let scratch = tempdir().unwrap();
    let (mut bytes, mut pieces) = catalog.back_up().await.unwrap();
    while let Some(piece) = pieces.recv().await {
        bytes.extend(piece.unwrap());
    }
    let (file, restored) = (scratch.path().join("backup"), scratch.path().join("restored"));
    std::fs::write(&file, bytes).unwrap();
    backup::from_file(&file, &restored).unwrap();
    let restored = Database::new(&restored);
    restored.reopen().unwrap();

    let follower = Arc::new(Database::new(&scratch.path().join("follower")));
    let mut log = Log::open(follower.clone(), Origin::Newcomer).unwrap();
    let mut incoming = snapshot::Incoming::create(&follower).unwrap();
    let sent = snapshot::export(&catalog.0.database, |part| incoming.append(&part)).unwrap();
    incoming.finish().unwrap();
    log.install(&sent, HardState::default()).unwrap();

    let [own, restored, follower] = [&catalog.0.database, &restored, &follower]
        .map(|it| u32::from_be_bytes(format_of(it).try_into().unwrap()));
    [own, backup::verify(&file).unwrap().header.catalog_format, restored, follower]
}

#[tokio::test]
async fn nothing_of_a_later_version_is_proposed_stored_or_sent_until_it_is_active() {
    let directory = tempdir().unwrap();
    let catalog = at_first_version(directory.path()).await;
    // Founding again must not pass an old cluster off as a new one.
    catalog.found(TokenHash::of(b"t")).await.unwrap();
    for command in [set_minimum(), once(set_minimum())] {
        let refusal = catalog.write(command, None).await.unwrap_err();
        assert!(refusal.detail.contains("min_replicas needs cluster version 2"), "{refusal}");
    }
    let state =
        async || catalog.read(|view| Ok((view.settings()?.replicas, view.min_replicas()?))).await.unwrap();
    assert_eq!((state().await, formats(&catalog).await), ((2, None), [1; 4]));

    for version in [2, 2, 1] {
        catalog.write(cluster::Command::Raise { version }.into(), None).await.unwrap();
    }
    assert_eq!((state().await, formats(&catalog).await), ((2, None), [2; 4]));
    catalog.write(set_minimum(), None).await.unwrap();
    assert_eq!(state().await, (3, Some(MinReplicas::Count(3))));
    catalog.close().await;
}

#[test]
fn a_command_states_the_version_that_it_takes_to_apply_it() {
    let (old, raise) = (Command::DeleteRope { rope: random_id() }, cluster::Command::Raise { version: 2 });
    for (command, version) in [(old, 1u32), (set_minimum(), 2), (raise.into(), 2)] {
        assert_eq!(command.encode()[..4], version.to_be_bytes());
        assert_eq!(once(command).encode()[..4], version.to_be_bytes());
    }
}
