//! Settings from `ROPEWALK_*` variables.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command};

use super::{Given, Layer, flag_of, is_list, is_path, suggestion};

/// Those that have no flag.
pub const ALONE: [&str; 3] = ["ROPEWALK_TOKEN", "ROPEWALK_CLUSTER_KEY", "ROPEWALK_LOG"];

/// An empty variable counts as none. A file of them that Windows saved leaves a CR on each, which is dropped.
pub fn read(settings: &[&Arg], variables: &BTreeMap<String, OsString>) -> Layer {
    let read = |setting: &Arg| {
        let name = setting.get_env()?.to_str()?;
        let separator = is_list(setting).then_some(if is_path(setting) { b':' } else { b',' });
        let parts = variables.get(name)?.as_bytes().split(|&byte| Some(byte) == separator);
        let parts = parts.map(<[u8]>::trim_ascii).filter(|part| !part.is_empty());
        let values: Vec<_> = parts.map(|part| OsStr::from_bytes(part).to_owned()).collect();
        (!values.is_empty()).then(|| (flag_of(setting).to_owned(), Given { source: name.into(), values }))
    };
    settings.iter().filter_map(|setting| read(setting)).collect()
}

/// A sentence on each variable that no command reads. It is no error, since Kubernetes makes up such
/// names for a service that is called `ropewalk`.
pub fn strangers(program: &Command, variables: &BTreeMap<String, OsString>) -> Vec<String> {
    let (mut known, mut commands) = (BTreeSet::from(ALONE.map(String::from)), vec![program]);
    while let Some(command) = commands.pop() {
        known.extend(command.get_arguments().filter_map(|flag| Some(flag.get_env()?.to_str()?.to_owned())));
        commands.extend(command.get_subcommands());
    }
    let unknown = variables
        .keys()
        .filter(|name| name.to_uppercase().starts_with("ROPEWALK_") && !known.contains(*name));
    unknown
        .map(|name| format!("{name} is no setting and is ignored{}", suggestion(name, known.clone())))
        .collect()
}
