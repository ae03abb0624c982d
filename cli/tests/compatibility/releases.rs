//! What each release offered, as `ops/record-release.sh` wrote it in `compatibility/releases`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Every release's copy of the file `name`. While a release is being recorded, it is given `current`.
pub fn copies(name: &str, current: &str) -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../compatibility/releases");
    if let Some(release) = std::env::var_os("RECORD_RELEASE") {
        let file = root.join(release).join(name);
        assert!(!file.exists(), "{} is never rewritten", file.display());
        fs::write(file, current).unwrap();
    }
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read_to_string(entry.path().join(name)).unwrap())
    };
    let copies: Vec<_> = fs::read_dir(root).unwrap().map(|entry| read(entry.unwrap())).collect();
    assert!(!copies.is_empty() && copies.iter().all(|(_, text)| !text.is_empty()));
    copies
}

/// The lines of the releases' file `name` that are not among `facts`.
pub fn missing(name: &str, facts: &BTreeSet<String>) -> Vec<String> {
    let current: String = facts.iter().flat_map(|fact| [fact, "\n"]).collect();
    let mut missing = Vec::new();
    for (release, text) in copies(name, &current) {
        missing.extend(
            text.lines().filter(|line| !facts.contains(*line)).map(|line| format!("{release}: {line}")),
        );
    }
    missing
}
