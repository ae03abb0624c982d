use clap::CommandFactory;

use super::*;
use crate::Arguments;

const MANUAL: &str = include_str!("../../../../docs/reference/configuration.md");

/// What `serve` is run with, in a form that can be compared.
fn outcome(flags: &[&str], variables: &[(&str, &str)], file: &[u8]) -> Result<String> {
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("ropewalk.toml");
    std::fs::write(&path, file)?;
    let words = ["ropewalk", "serve"].iter().chain(flags).map(Into::into).collect();
    let variables = variables.iter().map(|&(name, value)| (name.to_owned(), value.into()));
    let variables = variables.chain([("ROPEWALK_CONFIG".to_owned(), path.into())]).collect();
    let (matches, _) = layered(&Arguments::command(), words, &variables)?;
    let crate::Command::Serve { mut flags, node, coordinator } =
        Arguments::from_arg_matches(&matches)?.command
    else {
        unreachable!()
    };
    flags.config = None;
    Ok(format!("{flags:?} {node:?} {coordinator:?}"))
}

fn error(variables: &[(&str, &str)], file: &str) -> String {
    format!("{:#}", outcome(&[], variables, file.as_bytes()).unwrap_err())
}

#[test]
fn every_setting_means_the_same_as_a_flag_a_variable_and_a_key_and_they_rank_in_that_order() {
    let samples = [
        "/a", "/b", "7", "9", "0.25", "0.75", "8KiB", "9KiB", "3GiB", "5GiB", "7m", "9m", "3Gbit/s",
        "5Gbit/s", "a:1", "b:2", "http://a", "http://b", "10.0.0.1", "10.0.0.2", "true", "false", "hdd",
        "ssd", "10%", "20%", "rtmp://a", "rtmp://b",
    ];
    let (program, default) = (Arguments::command(), outcome(&[], &[], b"").unwrap());
    for setting in settings_of(&program, "serve").into_iter().filter(|setting| flag_of(setting) != "config") {
        let (key, variable) = (key_of(setting), setting.get_env().unwrap().to_str().unwrap());
        assert_eq!(variable, format!("ROPEWALK_{}", key.to_uppercase()));
        let choices = setting.get_possible_values().into_iter().map(|choice| choice.get_name().to_owned());
        let valid =
            choices.chain(samples.map(String::from)).filter(|it| check(setting, &[it.into()]).is_ok());
        let valid: Vec<_> = valid.collect();
        let flag = |value: &str| word(setting, &value.into()).map(|word| word.into_string().unwrap());
        let line = |value: &str| format!("{key} = '{value}'").into_bytes();
        let with_flag = |value: &str| outcome(flag(value).as_deref().as_slice(), &[], b"").unwrap();
        let value = valid.iter().find(|value| with_flag(value) != default).expect(&key);
        let (other, wanted) = (valid.iter().find(|other| *other != value).expect(&key), with_flag(value));

        assert_eq!(outcome(&[], &[], &line(value)).unwrap(), wanted, "{key}");
        assert_eq!(outcome(&[], &[(variable, value)], &line(other)).unwrap(), wanted, "{key}");
        assert_eq!(
            outcome(&[&flag(value).unwrap()], &[(variable, other)], &line(other)).unwrap(),
            wanted,
            "{key}"
        );
        assert_eq!(outcome(&[], &[(variable, "")], b"").unwrap(), default, "{key}");
    }
}

#[test]
fn the_manual_lists_every_setting_with_its_default_and_no_other() {
    let program = Arguments::command();
    let mut rows: Vec<_> = MANUAL.lines().filter(|line| line.starts_with("| `--")).collect();
    for setting in settings_of(&program, "serve") {
        let flag = flag_of(setting);
        let is_own = |row: &&str| row[5..].split([' ', '`']).next() == Some(flag);
        let row = rows.remove(rows.iter().position(is_own).unwrap_or_else(|| panic!("--{flag} has no row")));
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        assert!(cells[2].starts_with(&format!("`{}`", setting.get_env().unwrap().display())), "{row}");
        assert!(cells[3].starts_with(&format!("`{}`", key_of(setting))) || flag == "config", "{row}");
        if let [default] = setting.get_default_values() {
            assert!(cells[4].starts_with(&format!("`{}`", default.display())), "{default:?} in {row}");
        }
    }
    assert_eq!(rows, [""; 0]);
    let mut flags = program.find_subcommand("serve").unwrap().get_arguments();
    assert!(flags.all(|flag| flag.get_env().is_some() || flag_of(flag) == "check"), "a flag has no twin");
}

#[test]
fn a_list_is_the_same_in_all_three() {
    let flags = ["--disk=/a", "--disk=/b c", "--trusted-proxy=::1,10.0.0.0/8"];
    let wanted = outcome(&flags, &[], b"").unwrap();
    let variables = [("ROPEWALK_DISK", "/a:/b c\r"), ("ROPEWALK_TRUSTED_PROXY", "::1, 10.0.0.0/8")];
    assert_eq!(outcome(&[], &variables, b"").unwrap(), wanted);
    assert_eq!(
        outcome(&[], &[], b"disk = ['/a', '/b c']\ntrusted_proxy = ['::1', '10.0.0.0/8']").unwrap(),
        wanted
    );
}

#[test]
fn a_mistake_is_named_with_its_place_and_a_remedy() {
    for (file, words) in [
        ("\nmemroy = '1GiB'", "line 2: there is no key memroy; did you mean memory?"),
        ("network-rate = 'detect'", "did you mean network_rate?"),
        ("qqq = 1", "there is no key qqq; `ropewalk serve --help`"),
        ("[server]\nlisten = 'a:1'", "no sections; remove [server]"),
        ("cluster_key = 'secret'", "set ROPEWALK_CLUSTER_KEY"),
        ("memory = 512", "line 1: memory: \"512\" is not valid: give a size with its unit"),
        ("memory = ['1GiB']", "give one value"),
        ("memory = 1GiB", "written as key = \"value\""),
        ("listen = 8080", "give a host and a port"),
        ("data = ''", "give a value"),
        ("log_format = 'jsno'", "give one of text, json; did you mean json?"),
        ("max_connections = 'many'", "give a whole number"),
        ("zone =\u{a0}'a'", "no-break space"),
        ("zone = “a”", "straight quotes"),
        (r#"data = "C:\videos""#, "single quotes"),
    ] {
        assert!(error(&[], file).contains(words), "{}", error(&[], file));
    }
    assert!(
        error(&[("ROPEWALK_SEND_TIMEOUT", "30")], "")
            .starts_with("ROPEWALK_SEND_TIMEOUT: \"30\" is not valid")
    );

    let variables =
        ["ROPEWALK_MEMROY", "ROPEWALK_URL", "ROPEWALK_TOKEN", "HOME"].map(|name| (name.into(), "1".into()));
    assert_eq!(
        environment::strangers(&Arguments::command(), &variables.into()),
        ["ROPEWALK_MEMROY is no setting and is ignored; did you mean ROPEWALK_MEMORY?"]
    );
}

#[test]
fn a_file_that_windows_saved_means_the_same() {
    let text = "# Hörsaal\r\ndata = '/srv/vidéos'\r\nmax_connections = 7\r\n";
    let wanted = outcome(&["--data=/srv/vidéos", "--max-connections=7"], &[], b"").unwrap();
    for text in [text.to_owned(), format!("\u{feff}{text}"), format!("{text}\u{1a}")] {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for file in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(outcome(&[], &[], &file).unwrap(), wanted);
        }
    }
    // A code page can't be told from the bytes, which matters only in a value.
    outcome(&[], &[], b"# H\xf6rsaal\r\nzone = 'a'").unwrap();
    assert!(
        format!("{:#}", outcome(&[], &[], b"data = '/vid\xe9os'").unwrap_err())
            .contains("save the file as UTF-8")
    );
}
