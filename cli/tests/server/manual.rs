use std::fs;

use crate::common::{BINARY, Server, clean_command, media};

#[test]
fn bash_completes_commands_and_flags() {
    let script = format!(
        "source <('{BINARY}' completions bash); COMP_WORDS=(ropewalk serve --tls-c); COMP_CWORD=2; \
         _ropewalk ropewalk --tls-c serve; echo \"${{COMPREPLY[*]}}\""
    );
    assert_eq!(media::run(clean_command("bash").args(["-c", &script])), "--tls-cert --tls-ca\n");
}

#[test]
fn every_command_has_a_man_page_that_names_its_variables_and_not_their_values() {
    let directory = tempfile::tempdir().unwrap();
    media::run(
        clean_command(BINARY)
            .args(["man", "--directory"])
            .arg(directory.path())
            .env("ROPEWALK_ZONE", "attic"),
    );
    let page = |name: &str| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(
        page("ropewalk-serve.1").contains("ROPEWALK_ZONE") && !page("ropewalk-serve.1").contains("attic")
    );
    assert!(page("ropewalk-disk-add.1").contains(".SH OPTIONS"));
    assert!(media::run(clean_command(BINARY).arg("man")).contains("ropewalk\\-upload(1)"));
}

#[test]
fn a_check_says_where_each_setting_comes_from_and_starts_nothing() {
    let server = Server::unstarted();
    fs::write(server.path("a.toml"), "data = 'data'\nzone = 'file'\nmemory = '2GiB'").unwrap();
    let mut check = clean_command(BINARY);
    check.args(["serve", "--check", "--config=a.toml"]).current_dir(server.path(""));
    let output = check.env("ROPEWALK_ZONE", "attic").env("ROPEWALK_LISTEM", "a:1").output().unwrap();
    assert!(output.status.success() && !server.data().exists());
    let lines = [
        "data = \"data\" # a.toml, line 1",
        "config = \"a.toml\" # --config",
        "memory = \"2GiB\" # a.toml, line 3",
        "zone = \"attic\" # ROPEWALK_ZONE",
    ];
    assert_eq!(String::from_utf8(output.stdout).unwrap().lines().collect::<Vec<_>>(), lines);
    assert!(String::from_utf8(output.stderr).unwrap().contains("did you mean ROPEWALK_LISTEN?"));
}
