//! Where a setting comes from: its flag, or else its environment twin, or else the file, or else the default.
//!
//! The environment and the file are turned into further flags, so all three pass through one parser.

mod environment;
mod file;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use super::flags::{CoordinatorFlags, Flags, NodeFlags};

const SERVERS: [&str; 3] = ["serve", "coordinator", "node"];

/// The values of one setting, and the variable or the file that gave them.
struct Given {
    source: String,
    values: Vec<OsString>,
}

/// By the name of the flag.
type Layer = BTreeMap<String, Given>;

pub struct Settings {
    pub data: PathBuf,
    pub flags: Flags,
    /// The defaults, in a process without one.
    pub coordinator: CoordinatorFlags,
    /// Likewise.
    pub node: NodeFlags,
}

impl Settings {
    pub fn new(flags: Flags, coordinator: Option<CoordinatorFlags>, node: Option<NodeFlags>) -> Result<Self> {
        let data = flags.data.clone().context("say where to keep the library with --data DIR")?;
        Ok(Self {
            data,
            flags,
            coordinator: coordinator.map_or_else(defaults, Ok)?,
            node: node.map_or_else(defaults, Ok)?,
        })
    }
}

fn defaults<T: Args + FromArgMatches>() -> Result<T> {
    let command = T::augment_args(Command::new("ropewalk")).mut_args(|flag| flag.env(None));
    Ok(T::from_arg_matches(&command.try_get_matches_from(["ropewalk"])?)?)
}

/// Parses the process's arguments, with a server's environment and file filled in.
pub fn parse_arguments(program: Command) -> Result<ArgMatches> {
    let variables = std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let variables = variables.collect();
    for stranger in environment::strangers(&program, &variables) {
        crate::complain(&anyhow!("warning: {stranger}"));
    }
    match layered(&program, std::env::args_os().collect(), &variables) {
        Ok((matches, report)) => report.iter().try_for_each(|line| crate::print(line)).map(|()| matches),
        Err(error) => Err(error.downcast::<clap::Error>().map_or_else(|other| other, |usage| usage.exit())),
    }
}

/// The matches, and the lines that `--check` prints if it is given.
fn layered(
    program: &Command,
    mut words: Vec<OsString>,
    variables: &BTreeMap<String, OsString>,
) -> Result<(ArgMatches, Vec<String>)> {
    let parser = SERVERS.iter().fold(program.clone(), |program, name| {
        program.mut_subcommand(name, |server| server.mut_args(only_mentioning_its_variable))
    });
    let matches = parser.clone().try_get_matches_from(&words)?;
    let Some((name, given)) = matches.subcommand().filter(|(name, _)| SERVERS.contains(name)) else {
        return Ok((matches, Vec::new()));
    };
    let (all, own) = (settings_of(program, "serve"), settings_of(program, name));

    let environment = environment::read(&own, variables);
    let named = environment.get("config").map(|given| Path::new(&given.values[0]));
    let file = match given.get_one::<PathBuf>("config").map(PathBuf::as_path).or(named) {
        Some(path) => file::read(&all, path)
            .with_context(|| format!("cannot use the settings in {}", path.display()))?,
        None => Layer::new(),
    };
    let mut report = Vec::new();
    for setting in own {
        let (id, flag) = (setting.get_id().as_str(), flag_of(setting));
        if given.value_source(id) == Some(ValueSource::CommandLine) {
            let values = given.get_raw(id).into_iter().flatten().map(Into::into).collect();
            report.push(Given { source: format!("--{flag}"), values }.line(setting));
        } else if let Some(given) = environment.get(flag).or(file.get(flag)) {
            check(setting, &given.values).with_context(|| given.source.clone())?;
            words.extend(given.values.iter().filter_map(|value| word(setting, value)));
            report.push(given.line(setting));
        }
    }
    report.retain(|_| given.get_flag("check"));
    Ok((parser.try_get_matches_from(words)?, report))
}

/// The flags of a server command that have a twin in the environment.
fn settings_of<'a>(program: &'a Command, server: &str) -> Vec<&'a Arg> {
    let flags = program.find_subcommand(server).into_iter().flat_map(Command::get_arguments);
    flags.filter(|flag| flag.get_env().is_some()).collect()
}

/// clap's own reading would take an empty variable for a value, and not name one that is wrong.
fn only_mentioning_its_variable(flag: Arg) -> Arg {
    let Some(variable) = flag.get_env() else { return flag };
    let help = format!("{} [env: {}]", flag.get_help().cloned().unwrap_or_default(), variable.display());
    flag.help(help).env(None)
}

fn flag_of(setting: &Arg) -> &str {
    setting.get_long().unwrap_or_default()
}

fn key_of(setting: &Arg) -> String {
    flag_of(setting).replace('-', "_")
}

fn is_list(setting: &Arg) -> bool {
    matches!(setting.get_action(), ArgAction::Append)
}

fn is_path(setting: &Arg) -> bool {
    setting.get_value_names().is_some_and(|names| names.iter().any(|name| name == "DIR" || name == "FILE"))
}

/// A value as it is written on the command line. A switch that is off is not written.
fn word(setting: &Arg, value: &OsString) -> Option<OsString> {
    let mut word = OsString::from(format!("--{}", flag_of(setting)));
    if setting.get_action().takes_values() {
        word.extend(["=".as_ref(), value.as_os_str()]);
    } else if value != "true" {
        return None;
    }
    Some(word)
}

/// Tries values on their flag alone.
fn check(setting: &Arg, values: &[OsString]) -> Result<()> {
    let parser = Arg::new("value").value_parser(setting.get_value_parser().clone());
    let parser = Command::new("").no_binary_name(true).arg(parser);
    for value in values {
        let Err(error) = parser.clone().try_get_matches_from(["--".as_ref(), value.as_os_str()]) else {
            continue;
        };
        let (value, choices) = (value.to_string_lossy(), setting.get_value_parser().possible_values());
        let choices: Vec<_> =
            choices.into_iter().flatten().map(|choice| choice.get_name().to_owned()).collect();
        let remedy = match error.source() {
            _ if !choices.is_empty() => {
                format!("give one of {}{}", choices.join(", "), suggestion(&value, choices))
            }
            // The standard library's words for a bad number name no remedy.
            Some(why) if why.is::<std::num::ParseIntError>() => format!("{why}; give a whole number"),
            Some(why) => why.to_string(),
            None => "give a value".into(),
        };
        anyhow::bail!("{value:?} is not valid: {remedy}");
    }
    Ok(())
}

/// `; did you mean ...?`, or nothing if no name is near.
fn suggestion(wrong: &str, names: impl IntoIterator<Item = String>) -> String {
    let plain = |name: &str| name.to_lowercase().replace('-', "_").trim_start_matches("ropewalk_").to_owned();
    let scored = names.into_iter().map(|name| (strsim::jaro_winkler(&plain(wrong), &plain(&name)), name));
    let best = scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0));
    best.map(|(_, name)| format!("; did you mean {name}?")).unwrap_or_default()
}

impl Given {
    fn line(&self, setting: &Arg) -> String {
        let mut values = self.values.iter().map(|value| toml::Value::from(&*value.to_string_lossy()));
        let value =
            if is_list(setting) { Some(toml::Value::Array(values.collect())) } else { values.next_back() };
        format!("{} = {} # {}", key_of(setting), value.unwrap_or(true.into()), self.source)
    }
}
