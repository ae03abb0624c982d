use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::commands::failure;
use crate::common::{BINARY, Server, clean_command, media, problem, until};
use crate::wire;

#[test]
fn the_secrets_are_made_once_and_only_their_owner_can_read_them() {
    let mut server = Server::start();
    let token_file = server.data().join("admin-token");
    assert_eq!(server.announcement[1], format!("The admin token is in {}", token_file.display()));
    let files = [token_file, server.data().join("cluster-key")];
    for file in &files {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let state = |server: &Server| (files.each_ref().map(|file| fs::read(file).unwrap()), server.cluster().id);
    let before = state(&server);
    assert_ne!(before.0[0], before.0[1]);
    server.restart();
    assert_eq!(state(&server), before);
}

#[test]
fn a_token_from_the_environment_counts_only_at_the_first_start() {
    let mut server = Server::unstarted();
    server.token = "the-first".into();
    for (token, said) in
        [("the-first", "in ROPEWALK_TOKEN"), ("the-second", "from the cluster's first start")]
    {
        server.env =
            vec![("ROPEWALK_TOKEN".into(), token.into()), ("ROPEWALK_CLUSTER_KEY".into(), "key".into())];
        server.restart();
        assert_eq!(server.announcement[1], format!("The admin token is the one {said}"));
        assert_eq!(server.ropes(), []);
    }
    server.token = "the-second".into();
    problem(server.get("/api/v1/ropes"), 401);
    assert!(!server.data().join("admin-token").exists() && !server.data().join("cluster-key").exists());
}

#[test]
fn a_second_process_with_the_same_data_disk_or_port_is_refused() {
    let server = Server::start();
    let serve = |data: &str, listen: &str| {
        let mut command = clean_command(BINARY);
        command.args(["serve", "--listen", listen, "--data"]).arg(server.path(data));
        command
    };
    assert!(failure(&mut serve("data", "127.0.0.1:0")).contains("in use by another Ropewalk"));
    assert!(failure(&mut serve("other", server.address())).contains("cannot listen on"));
    let same_disk = failure(serve("other", "127.0.0.1:0").arg("--disk").arg(server.disk()));
    assert!(same_disk.contains(server.disk().to_str().unwrap()), "{same_disk}");
    server.upload(&media::base());
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let mut server = Server::unstarted();
    fs::create_dir(server.path("beside")).unwrap();
    let file =
        "memory = '300MiB'\nnetwork_rate = '1Gbit/s'\npublic_url = 'https://file.example'\ndisk = ['beside']";
    fs::write(server.path("settings.toml"), file).unwrap();
    server.flags =
        vec![format!("--config={}", server.path("settings.toml").display()), "--memory=100MiB".into()];
    server.env = [("ROPEWALK_MEMORY", "200MiB"), ("ROPEWALK_NETWORK_RATE", "2Gbit/s")]
        .map(|(name, value)| (name.into(), value.into()))
        .into();
    server.restart();
    let node = &server.cluster().nodes[0];
    assert_eq!((node.memory_bytes, node.network_bps), (100 << 20, Some(2_000_000_000)));
    assert_eq!((node.url.as_str(), node.disks.len()), ("https://file.example", 1));
    assert!(server.path("beside/ropewalk-disk.json").exists());
}

#[test]
fn a_bad_setting_is_named_before_anything_is_made() {
    let server = Server::unstarted();
    let file = server.path("settings.toml");
    for (settings, flag, words) in [
        ("memroy = '1GiB'", "--log-format=text", "memroy"),
        ("network_rate = '1GB'", "--log-format=text", "is not valid: give a rate"),
        ("", "--memory=512", "with its unit"),
        ("", "--policy=none", "possible values"),
    ] {
        fs::write(&file, format!("data = 'data'\nlisten = '127.0.0.1:0'\n{settings}")).unwrap();
        let message = failure(clean_command(BINARY).args(["serve", flag, "--config"]).arg(&file));
        assert!(message.contains(words), "{message}");
    }
    assert!(failure(clean_command(BINARY).arg("serve")).contains("--data"));
    assert!(!server.data().exists());
}

#[test]
fn a_signal_lets_an_upload_finish_ends_the_streams_and_exits_cleanly() {
    let mut server = Server::start();
    // Larger than the sockets' buffers, so that a viewer who reads nothing keeps its response open.
    let clip = media::sized(6, 16_000_000);
    let (rope, file) = (server.upload(&clip), fs::read(clip).unwrap());
    for (signal, ropes) in [(Signal::TERM, 2), (Signal::INT, 3)] {
        let _stream = server.get(&server.open_session(&rope).mp4_url);
        let _idle = TcpStream::connect(server.address()).unwrap();
        let mut upload = wire::almost_upload(&server, &file);
        let stops = server.log().matches("stopping").count();
        server.signal(signal);
        until("it stops", || server.log().matches("stopping").count() > stops);

        upload.write_all(&file[file.len() - 1..]).unwrap();
        assert_eq!(wire::status(&upload), 201);
        assert_eq!(server.wait().code(), Some(0));
        server.restart();
        assert_eq!(server.ropes().len(), ropes);
    }
}

#[test]
fn an_upload_that_never_ends_does_not_hold_up_a_stop() {
    let mut server = Server::start();
    let _upload = wire::almost_upload(&server, &fs::read(media::sized(6, 16_000_000)).unwrap());
    server.signal(Signal::TERM);
    assert_eq!(server.wait().code(), Some(0));
    assert!(server.log().contains("cutting off unfinished calls"));
}
