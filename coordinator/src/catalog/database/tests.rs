//! Damage to the files of a database that is closed, and to one that is open.

use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

use raft::Storage;
use raft::prelude::{Entry, HardState};
use rocksdb::{BlockBasedOptions, DBCompressionType, IteratorMode, Options};
use tempfile::{TempDir, tempdir};

use super::*;
use crate::catalog::Origin;
use crate::catalog::log::Log;
use crate::consensus::{Driver, Settings, Store};

fn open(data: &Path) -> Result<(Arc<Database>, Log), StoreError> {
    let database = Arc::new(Database::in_data(data));
    Log::open(database.clone(), Origin::Founder).map(|log| (database, log))
}

/// Each entry comes with a record, so that the catalog's own keys are there too.
fn append(database: &Database, log: &mut Log, count: u64) {
    for _ in 0..count {
        let (index, mut batch) = (log.last_index().unwrap() + 1, WriteBatch::default());
        batch.put(format!("r{index}"), [index as u8; 100]);
        database.write(batch, false).unwrap();
        let entry = Entry { index, term: 1, context: vec![1; 300], ..Entry::default() };
        log.persist(&[entry], None, true).unwrap();
    }
}

/// As a crash leaves it: with two tables, and more in the log.
fn crashed() -> TempDir {
    let data = tempdir().unwrap();
    let (database, mut log) = open(data.path()).unwrap();
    for _ in 0..2 {
        append(&database, &mut log, 10);
        database.with(|db| Ok(db.flush()?)).unwrap();
    }
    append(&database, &mut log, 10);
    data
}

fn newest(data: &TempDir, extension: &str) -> PathBuf {
    inspect::files(&data.path().join(DIRECTORY_NAME), extension).unwrap().pop().unwrap()
}

fn change(file: &Path, how: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(file).unwrap();
    how(&mut bytes);
    fs::write(file, bytes).unwrap();
}

#[track_caller]
fn assert_lost(data: &TempDir, words: &str) {
    let listing =
        || Command::new("ls").args(["-lR", "--full-time"]).arg(data.path().join(DIRECTORY_NAME)).output();
    let before = listing().unwrap();
    let error = open(data.path()).err().expect("it opened");
    assert!(error.is_loss() && error.to_string().contains(words), "{error}");
    assert_eq!(listing().unwrap(), before, "the files were changed");
}

/// Opens it as 0.1.0 does, which knows no mark.
fn as_old_release(data: &TempDir, options: &Options, work: impl FnOnce(&DB)) {
    work(&DB::open(options, data.path().join(DIRECTORY_NAME)).unwrap());
}

/// `SEEDS=5000` makes it a longer search.
#[test]
fn after_any_flip_or_cut_it_has_every_record_or_says_that_it_has_lost_some() {
    let records = |database: &Database| {
        database.with(|db| Ok(db.iterator(IteratorMode::Start).collect::<Result<Vec<_>, _>>()?)).unwrap()
    };
    let copy_of = |data: &TempDir| {
        let copy = tempdir().unwrap();
        assert!(Command::new("cp").arg("-aT").args([data.path(), copy.path()]).status().unwrap().success());
        copy
    };
    let original = crashed();
    let untouched = copy_of(&original);
    let expected = records(&open(untouched.path()).unwrap().0);
    let (seeds, mut losses) = (std::env::var("SEEDS").map_or(150, |seeds| seeds.parse().unwrap()), 0);
    for seed in 0..seeds {
        let (data, mut random) = (copy_of(&original), fastrand::Rng::with_seed(seed));
        let entries = fs::read_dir(data.path().join(DIRECTORY_NAME)).unwrap();
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.push(data.path().join(MARK_NAME));
        files.retain(|file| file.metadata().unwrap().len() > 0);
        files.sort();
        let file = random.choice(&files).unwrap();
        change(file, |bytes| {
            // A table's index and footer are small, and at its end.
            let from = if random.bool() { bytes.len().saturating_sub(1200) } else { 0 };
            let at = random.usize(from..bytes.len());
            if random.u8(..3) == 0 {
                bytes.truncate(at)
            } else {
                bytes[at] ^= 1 << random.u8(..8)
            }
            println!("seed {seed}: {} at {at}", file.display());
        });
        match open(data.path()) {
            Ok((database, _)) => assert!(records(&database) == expected),
            Err(error) if error.is_loss() => losses += 1,
            Err(error) => panic!("{error}"),
        }
    }
    assert!(losses > seeds / 4 && losses < seeds, "{losses}");
}

#[test]
fn a_torn_tail_is_no_loss_but_the_same_cut_to_a_synced_vote_is() {
    for sync in [false, true] {
        let data = crashed();
        let vote = HardState { term: 5, vote: 9, commit: 1 };
        open(data.path()).unwrap().1.persist(&[], Some(&vote), sync).unwrap();
        change(&newest(&data, "log"), |log| log.truncate(log.len() - 3));
        match sync {
            true => assert_lost(&data, "gone back in time"),
            false => assert_eq!(open(data.path()).unwrap().1.last_index().unwrap(), 31),
        }
    }
}

#[test]
fn a_cut_manifest_that_drops_a_table_from_the_middle_of_the_history_is_noticed() {
    let data = tempdir().unwrap();
    let (database, log) = open(data.path()).unwrap();
    let manifest = database.directory().join(inspect::manifest(database.directory()).unwrap());
    let mut sizes = Vec::new();
    for key in ["r1", "r2", "r3"] {
        database.with(|db| Ok(db.flush()?)).unwrap();
        sizes.push(manifest.metadata().unwrap().len() as usize);
        let mut batch = WriteBatch::default();
        batch.put(key, "");
        database.write(batch, true).unwrap();
    }
    drop((database, log));
    change(&manifest, |bytes| bytes.truncate(sizes[1]));
    assert_lost(&data, "from the middle");
}

#[test]
fn a_folder_that_is_gone_or_has_no_current_file_is_not_taken_for_a_new_one() {
    let data = crashed();
    fs::remove_file(data.path().join(DIRECTORY_NAME).join("CURRENT")).unwrap();
    assert_lost(&data, "CURRENT is missing");
    fs::remove_dir_all(data.path().join(DIRECTORY_NAME)).unwrap();
    assert_lost(&data, "they are missing");
}

#[test]
fn a_clean_stop_leaves_nothing_in_the_log() {
    let data = crashed();
    let (database, mut log) = open(data.path()).unwrap();
    append(&database, &mut log, 3);
    database.close();
    assert_eq!(newest(&data, "log").metadata().unwrap().len(), 0);
    assert_eq!(open(data.path()).unwrap().1.last_index().unwrap(), 34);
}

#[test]
fn a_damaged_log_is_caught_without_a_mark_and_beyond_one_that_an_old_release_left_behind() {
    let data = crashed();
    fs::remove_file(data.path().join(MARK_NAME)).unwrap();
    change(&newest(&data, "log"), |log| log[2000] ^= 1);
    assert_lost(&data, "bad record");

    for is_damaged in [false, true] {
        let data = crashed();
        as_old_release(&data, &Options::default(), |db| {
            (0..9).for_each(|n| db.put([b'x', n], [n; 99]).unwrap())
        });
        change(&newest(&data, "log"), |log| log[400] ^= u8::from(is_damaged));
        match is_damaged {
            true => assert_lost(&data, "bad record"),
            false => {
                assert!(open(data.path()).unwrap().0.with(|db| Ok(db.get(b"x\x08")?)).unwrap().is_some())
            }
        }
    }
}

#[test]
fn the_mark_of_a_catalog_that_an_old_release_replaced_is_ignored() {
    let (data, other) = (crashed(), tempdir().unwrap());
    let member = open(other.path()).unwrap().1.member();
    fs::copy(data.path().join(MARK_NAME), other.path().join(MARK_NAME)).unwrap();
    assert_eq!(open(other.path()).unwrap().1.member(), member);
}

#[test]
fn a_log_read_that_fails_stops_the_driver_and_applies_nothing() {
    let data = crashed();
    let (database, log) = open(data.path()).unwrap();
    database.with(|db| Ok(db.delete([&b"L"[..], &9u64.to_be_bytes()].concat())?)).unwrap();
    let mut driver = Driver::new(Instant::now(), log, 1, Settings::default()).unwrap();
    assert!(driver.advance().unwrap_err().is_loss());
    assert!(driver.store().applied() < 9 && driver.poll_message().is_none());
    assert!(database.reopen().unwrap_err().is_loss());
}

#[test]
fn tables_have_one_format_and_no_codec_whatever_an_old_release_wrote() {
    let data = crashed();
    let (mut options, mut format) = (Options::default(), BlockBasedOptions::default());
    format.set_format_version(4);
    options.set_block_based_table_factory(&format);
    options.set_compression_type(DBCompressionType::Snappy);
    as_old_release(&data, &options, |db| db.put("x", [7; 3000]).and_then(|()| db.flush()).unwrap());
    let has_plain_record = |table: &PathBuf| fs::read(table).unwrap().windows(3000).any(|it| it == [7; 3000]);
    assert!(
        tables::format_of(&newest(&data, "sst")).unwrap() == 4 && !has_plain_record(&newest(&data, "sst"))
    );

    let (database, _) = open(data.path()).unwrap();
    assert_eq!(database.with(|db| Ok(db.get("x")?)).unwrap(), Some(vec![7; 3000]));
    database.close();
    let all = inspect::files(database.directory(), "sst").unwrap();
    assert!(all.iter().all(|table| tables::format_of(table).unwrap() == tables::TABLE_FORMAT));
    assert!(all.iter().any(has_plain_record));
}

#[test]
fn a_table_of_a_newer_rocksdb_is_not_called_damaged() {
    let data = crashed();
    change(&newest(&data, "sst"), |table| *table.iter_mut().nth_back(11).unwrap() = 6);
    // A RocksDB that knows the format finds the rest of the footer wrong, which is damage indeed.
    let error = open(data.path()).err().unwrap();
    assert!(error.to_string().contains("newer RocksDB") != error.is_loss(), "{error}");
    assert!(!error.to_string().contains("unsupported format_version"), "{error}");
}

#[test]
fn only_the_last_three_damaged_catalogs_are_kept() {
    let data = tempdir().unwrap();
    for _ in 0..5 {
        let database = open(data.path()).unwrap().0;
        database.begin_rebuild().unwrap();
    }
    assert_eq!(Database::in_data(data.path()).set_aside_numbers(), [3, 4, 5]);
}
