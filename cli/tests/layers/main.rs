//! Crates, and the folders inside the two large ones, import one way.

mod imports;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// Each crate, and all that it may depend on.
const CRATES: &[(&str, &str)] = &[
    ("rope", ""),
    ("media", "rope"),
    ("placement", "rope"),
    ("scheduler", "rope placement"),
    ("api", "rope"),
    ("node", "rope media placement scheduler api"),
    ("coordinator", "rope placement api"),
    ("web", ""),
    ("cli", "rope media placement scheduler api node coordinator web"),
    ("loadtest", "rope placement scheduler api"),
    ("compatibility", "rope media placement scheduler api node coordinator web loadtest"),
];

/// A module may import those before it, and the names that `lib.rs` exports for them. What makes
/// strands comes before what serves them.
const NODE: &str = "periodic metrics Policy Config NetworkRate StartError config network memory device store \
                    replica convert derive ingest record repair content prefetch session http offline node";
/// `Shared` is all the services together, and only what answers requests may see it.
const COORDINATOR: &str = "register consensus catalog access terms progress nodes status describe admission \
                           repair uploads jobs renditions recordings channels edits library events viewing Shared \
                           metrics versions rest";

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().into()
}

fn manifest(folder: &str) -> toml::Table {
    fs::read_to_string(repository().join(folder).join("Cargo.toml")).unwrap().parse().unwrap()
}

/// What is wrong with one file, whose path is from `src`.
fn breaches(order: &str, file: &Path, source: &str) -> Vec<String> {
    let rank = |name: &str| order.split_whitespace().position(|layer| layer == name);
    let own = file.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
    let Some(own_rank) = rank(own) else { return vec![format!("{own} has no place in the order")] };
    let depth = file.iter().count() - usize::from(file.ends_with("mod.rs"));
    let imported = imports::from_root(source, depth).into_iter();
    let against = imported.filter(|name| rank(name).is_none_or(|rank| rank > own_rank));
    against.map(|name| format!("{} imports {name}", file.display())).collect()
}

fn assert_imports_one_way(folder: &str, order: &str) {
    let root = repository().join(folder).join("src");
    let (mut found, mut files) = (Vec::new(), 0);
    for entry in walkdir::WalkDir::new(&root).sort_by_file_name() {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|it| it == "rs") && path != root.join("lib.rs") {
            found.extend(breaches(
                order,
                path.strip_prefix(&root).unwrap(),
                &fs::read_to_string(&path).unwrap(),
            ));
            files += 1;
        }
    }
    assert!(files > 0 && found.is_empty(), "{folder}/src imports against its layers: {found:#?}");
}

#[test]
fn the_folders_of_the_node_import_one_way() {
    assert_imports_one_way("node", NODE);
}

#[test]
fn the_folders_of_the_coordinator_import_one_way() {
    assert_imports_one_way("coordinator", COORDINATOR);
}

#[test]
fn a_crate_depends_only_on_those_below_it() {
    for member in manifest(".")["workspace"]["members"].as_array().unwrap() {
        let member = member.as_str().unwrap();
        let allowed =
            CRATES.iter().find(|it| it.0 == member).unwrap_or_else(|| panic!("{member} has no place"));
        let manifest = manifest(member);
        let names = manifest.get("dependencies").into_iter().flat_map(|it| it.as_table().unwrap().keys());
        for name in names.filter_map(|name| name.strip_prefix("ropewalk-")) {
            assert!(allowed.1.split(' ').any(|it| it == name), "{member} may not depend on {name}");
        }
    }
}

#[test]
fn an_import_against_the_layers_is_found_however_it_is_written() {
    let found = |file: &str, source| BTreeSet::from_iter(breaches("low mid high", Path::new(file), source));
    for (file, source) in [
        ("mid/a.rs", "use crate::high::Thing;"),
        ("mid/a.rs", "use crate::{low::{A, B}, high};"),
        ("mid/a.rs", "fn f() { crate::high::call(\"// \") }"),
        ("mid/a.rs", "use super::super::high;"),
        ("mid/mod.rs", "use super::{low, high::Thing};"),
        ("mid.rs", "use super::high;"),
    ] {
        assert_eq!(found(file, source), [format!("{file} imports high")].into(), "{source}");
    }
    let harmless = "// crate::high\npub(crate) use crate::low::{high, B}; use super::high;";
    assert_eq!(found("mid/a.rs", harmless), [].into());
    assert_eq!(found("mid.rs", "mod tests { use super::high; }"), [].into());
    assert_eq!(found("low.rs", "use crate::Renamed;"), ["low.rs imports Renamed".into()].into());
    assert_eq!(found("new/a.rs", "").len(), 1);
}
