//! Every command, flag and variable of a release is still there. Config keys follow from the flags.

#[path = "../tests/compatibility/releases.rs"]
mod releases;

use std::collections::BTreeSet;

use clap::{Arg, ArgAction, Command, CommandFactory};

fn name_of(argument: &Arg) -> String {
    match argument.get_long() {
        Some(long) => format!("--{long}"),
        None => format!("argument {}", argument.get_index().unwrap_or_default()),
    }
}

fn list(path: &str, command: &Command, facts: &mut BTreeSet<String>) {
    let required: BTreeSet<_> =
        command.get_arguments().filter(|it| it.is_required_set()).map(name_of).collect();
    facts.insert(format!("{path} requires {required:?}"));
    facts.extend(command.get_all_aliases().map(|alias| format!("{path} is also called {alias}")));
    for argument in command.get_arguments().filter(|it| it.get_id() != "help") {
        let mut own = vec![format!("takes {:?} values", argument.get_num_args().unwrap_or_default())];
        own.extend(matches!(argument.get_action(), ArgAction::Append).then(|| "may be repeated".into()));
        own.extend(argument.get_short().map(|short| format!("is also -{short}")));
        own.extend(argument.get_env().map(|variable| format!("is read from {}", variable.display())));
        own.extend(argument.get_possible_values().iter().map(|value| format!("may be {}", value.get_name())));
        if argument.get_action().takes_values() {
            own.extend(
                argument.get_default_values().iter().map(|it| format!("defaults to {}", it.display())),
            );
        }
        facts.extend(own.iter().map(|fact| format!("{path} {} {fact}", name_of(argument))));
    }
    for below in command.get_subcommands().filter(|it| it.get_name() != "help") {
        list(&format!("{path} {}", below.get_name()), below, facts);
    }
}

#[test]
fn every_released_command_and_flag_is_kept() {
    let (mut program, mut facts) = (crate::Arguments::command(), BTreeSet::new());
    program.build();
    list("ropewalk", &program, &mut facts);
    let missing = releases::missing("commands.txt", &facts);
    assert!(missing.is_empty(), "these no longer hold: {missing:#?}");
}
