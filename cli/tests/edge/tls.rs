use std::fs;
use std::io::Read;

use reqwest::tls::TlsInfo;
use reqwest::{Method, Version};
use rustix::process::Signal;

use crate::authority::Authority;
use crate::common::cluster::metric;
use crate::common::{BINARY, Server, clean_command, media, problem, until};
use crate::{failure, telling};

fn start(authority: &Authority, flags: &[&str]) -> Server {
    let mut server = authority.secure(telling(flags), "server");
    server.restart();
    server
}

#[test]
fn a_file_goes_up_and_comes_down_over_both_protocols_and_no_secret_is_logged() {
    let (authority, clip) = (Authority::new(), media::sized(6, 16_000_000));
    let mut server = authority.secure(telling(&["--hsts=1d"]), "server");
    server.env = vec![("ROPEWALK_LOG".into(), "trace,raft=info".into())];
    server.restart();
    for (client, version) in
        [(authority.client(), Version::HTTP_2), (authority.client().http1_only(), Version::HTTP_11)]
    {
        server.http = client.build().unwrap();
        let rope = server.upload(&clip);
        let url = server.open_session(&rope).mp4_url;
        assert!(url.starts_with(&format!("https://{}/", server.address())), "{url}");
        let response = server.anonymous(Method::HEAD, &url).send().unwrap();
        assert_eq!((response.status().as_u16(), response.version()), (200, version));
        assert_eq!(response.headers()["strict-transport-security"], "max-age=86400");
        assert_eq!(media::frames(&server.download(&rope)), media::frames(&clip));
        assert!(
            !server.log().contains(url.rsplit('/').nth(1).unwrap()) && !server.log().contains(&server.token)
        );
    }
}

#[test]
fn a_paused_stream_holds_back_its_session_and_not_the_others_on_its_connection() {
    let (authority, clip) = (Authority::new(), media::sized(6, 16_000_000));
    let mut server = start(&authority, &[]);
    server.http = authority.client().http2_initial_stream_window_size(256 << 10).build().unwrap();
    let rope = server.upload(&clip);
    let session = server.open_session(&rope);
    let mut paused = server.get(&session.mp4_url);
    let whole = fs::read(server.download(&rope)).unwrap();

    let held: ropewalk_api::Session = server.get(&format!("/api/v1/sessions/{}", session.id)).json().unwrap();
    assert!(held.position_s < 3.0, "{held:?}");
    let mut rest = Vec::new();
    paused.read_to_end(&mut rest).unwrap();
    assert!(rest == whole);
}

#[test]
fn the_client_says_what_is_wrong_with_the_scheme_or_the_trust() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (server, plain) = (start(&authority, &[]), Server::start());
    let ls = |url: &str, trusted: &Authority| {
        let mut command = server.client(&["ls", "--url", url]);
        command.env("ROPEWALK_TLS_CA", trusted.file("ca.pem"));
        command
    };
    media::run(&mut ls(&server.url, &authority));
    for (mut command, words) in [
        (server.client(&["ls"]), "name that authority with --tls-ca"),
        (ls(&server.url, &stranger), "name that authority with --tls-ca"),
        (ls(&server.url.replace("127.0.0.1", "localhost"), &authority), "not valid for name"),
        (ls(&server.url.replace("https", "http"), &authority), "this port speaks TLS; use https://"),
        (ls(&plain.url.replace("http", "https"), &authority), "does not speak TLS; use http://"),
    ] {
        let message = failure(&mut command);
        assert!(message.contains(words), "{message}");
    }
    problem(plain.get(&format!("http://{}/healthz", server.address())), 400);
}

#[test]
fn a_self_signed_certificate_is_trusted_by_naming_it() {
    let (own, other, mut server) = (Authority::new(), Authority::new(), Server::unstarted());
    let both = ["ca.key", "ca.pem"].map(|name| fs::read_to_string(own.file(name)).unwrap()).concat();
    fs::write(own.file("both.pem"), format!("\u{feff}{}", both.replace('\n', "\r\n"))).unwrap();
    server.flags = vec![format!("--tls-cert={}", own.file("both.pem").display())];
    server.restart();
    media::run(server.client(&["ls", "--tls-ca"]).arg(own.file("ca.pem")));
    assert!(
        failure(server.client(&["ls", "--tls-ca"]).arg(other.file("ca.pem"))).contains("not from a trusted")
    );
}

#[test]
fn a_new_certificate_is_taken_up_while_running_and_a_bad_one_is_not() {
    let authority = Authority::new();
    let server = start(&authority, &[]);
    // A new client each time, since a resumed session shows no certificate.
    let presented = || {
        let response = authority.client().tls_info(true).build().unwrap().get(&server.url).send().unwrap();
        response.extensions().get::<TlsInfo>().unwrap().peer_certificate().unwrap().to_vec()
    };
    let rope = server.upload(&media::sized(6, 16_000_000));
    let (first, stream) = (presented(), server.get(&server.open_session(&rope).mp4_url));

    authority.issue("next");
    fs::rename(authority.file("next.pem"), authority.file("server.pem")).unwrap();
    until("it complains", || server.log().contains("does not belong to the first certificate"));
    assert_eq!((presented(), metric(&server, "ropewalk_tls_last_reload_successful")), (first.clone(), 0.0));
    fs::rename(authority.file("next.key"), authority.file("server.key")).unwrap();
    until("it has the new one", || presented() != first);

    until("it says so", || server.log().contains("reloaded the certificates"));
    server.signal(Signal::HUP);
    until("it reloads again", || server.log().matches("reloaded the certificates").count() == 2);
    assert_eq!(stream.content_length(), Some(stream.bytes().unwrap().len() as u64));
}

#[test]
fn a_certificate_that_cannot_be_used_is_named_before_anything_is_made() {
    let authority = Authority::new();
    authority.issue("server");
    for (flags, words) in [
        ("--tls-cert=absent.pem", "cannot use the certificate in absent.pem: No such file"),
        ("--tls-cert=server.key", "give the certificate in PEM"),
        ("--tls-cert=server.pem", "name the key's file with --tls-key"),
        ("--tls-cert=server.pem --tls-key=ca.key", "does not belong to the first certificate in server.pem"),
        ("--tls-key=server.key", "needs its --tls-cert"),
        ("--tls-ca=ca.key", "give the certificate in PEM"),
    ] {
        let mut command = clean_command(BINARY);
        command.args(["serve", "--data=data", "--listen=127.0.0.1:0"]).args(flags.split(' '));
        let message = failure(command.current_dir(authority.file("")));
        assert!(message.contains(words) && !authority.file("data").exists(), "{message}");
    }
}

#[test]
fn an_encoder_pushes_by_rtmps() {
    use crate::common::{json, media, until};

    let authority = Authority::new();
    let mut server = authority.secure(Server::unstarted(), "server");
    server.flags.push("--rtmp-listen=127.0.0.1:0".into());
    server.restart();
    let request = server.request(reqwest::Method::POST, "/api/v1/channels").body(r#"{"name": "Hall"}"#);
    let channel: ropewalk_api::channels::Channel = json(request.send().unwrap(), 201);
    let (url, sent) = (channel.rtmps_url.unwrap(), media::base());
    assert!(url.starts_with("rtmps://127.0.0.1:"), "{url}");
    media::run(media::ffmpeg().arg("-i").arg(&sent).args(["-c", "copy", "-f", "flv", &url]));
    until("it is recorded", || server.ropes().first().is_some_and(|it| !it.recording && it.duration_s > 5.9));
}
