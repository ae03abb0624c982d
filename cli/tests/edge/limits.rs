use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::Duration;

use reqwest::Method;
use reqwest::blocking::Client;
use socket2::{Domain, Socket, Type};

use crate::authority::Authority;
use crate::common::cluster::metric;
use crate::common::{PATIENCE, Server, eventually, media, problem, until};

const TRICKLE: &[u8] = b"POST /api/v1/sessions HTTP/1.1\r\nHost: a\r\nContent-Length: 100\r\n\r\n{";

/// Connects from `127.0.0.host`, and sends `start`.
fn connect(server: &Server, host: u8, start: &[u8]) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into()).unwrap();
    socket.connect(&server.address().parse::<SocketAddr>().unwrap().into()).unwrap();
    let mut socket = TcpStream::from(socket);
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(start).unwrap();
    socket
}

/// All that the server sends until it closes the connection.
fn rest(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = socket.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into()
}

fn dropped(server: &Server, reason: &str) -> f64 {
    metric(server, &format!("ropewalk_http_connections_dropped_total{{reason=\"{reason}\"}}"))
}

/// An upload that lacks only its last byte. It is larger than the sockets' buffers, so the server is reading it.
fn almost_upload(server: &Server, host: u8, file: &[u8]) -> TcpStream {
    let head = format!(
        "POST /api/v1/ropes HTTP/1.1\r\nHost: a\r\nConnection: close\r\nAuthorization: Bearer {}\r\n\
         Content-Length: {}\r\n\r\n",
        server.token,
        file.len()
    );
    // It is turned away while an earlier call, though answered, still has the last seat.
    eventually("the upload has a seat", || {
        let mut socket = connect(server, host, head.as_bytes());
        socket.write_all(&file[..file.len() - 1]).ok()?;
        // The server reads on for a while after a refusal, so only the lack of an answer tells.
        socket.set_nonblocking(true).unwrap();
        let is_unanswered = socket.peek(&mut [0]).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
        socket.set_nonblocking(false).unwrap();
        is_unanswered.then_some(socket)
    })
}

fn finish(mut upload: TcpStream, file: &[u8]) {
    upload.write_all(&file[file.len() - 1..]).unwrap();
    let answer = rest(upload);
    assert!(answer.starts_with("HTTP/1.1 201"), "{answer}");
}

#[test]
fn idle_and_trickling_connections_make_way_for_a_viewer_and_an_upload_does_not() {
    let server = Server::start_with(&["--max-connections=16", "--request-timeout=1h"]);
    let clip = media::sized(6, 16_000_000);
    let (rope, file) = (server.upload(&clip), fs::read(&clip).unwrap());
    let upload = almost_upload(&server, 1, &file);
    for start in [TRICKLE, b"GET /healthz HTTP/1.1\r\nHo", b""] {
        let mut crowd: Vec<_> = (0..100).map(|_| connect(&server, 1, start)).collect();
        assert_eq!(media::frames(&server.download(&rope)), media::frames(&clip));
        rest(crowd.remove(0));
    }
    assert!(dropped(&server, "shed") >= 150.0);
    finish(upload, &file);
}

#[test]
fn when_every_connection_is_busy_a_newcomer_is_told_so_and_members_still_get_in() {
    let mut server = Server::start_with(&["--max-connections=2", "--max-connections-per-address=1"]);
    let file = fs::read(media::sized(6, 16_000_000)).unwrap();
    let first = almost_upload(&server, 2, &file);
    server.http = Client::builder().no_proxy().local_address(IpAddr::from([127, 0, 0, 2])).build().unwrap();
    assert!(problem(server.get("/api/v1/ropes"), 503).detail.contains("--max-connections-per-address"));

    server.http = Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap();
    until("another address gets in", || server.get("/api/v1/ropes").status() == 200);
    let second = almost_upload(&server, 3, &file);
    let refused = server.get("/api/v1/ropes");
    assert!(refused.headers().contains_key("retry-after"));
    assert!(problem(refused, 503).detail.contains("as --max-connections allows"));
    assert_eq!(server.get("/healthz").status(), 200);
    let node = Server::join_as("node", &server, &[]);
    assert_eq!(node.ropes(), []);
    [first, second].into_iter().for_each(|upload| finish(upload, &file));
}

#[test]
fn a_slow_request_is_cut_off_while_a_quiet_upload_and_a_paused_viewer_are_not() {
    let server = Server::start_with(&["--request-timeout=1s"]);
    let clip = media::sized(6, 16_000_000);
    let (rope, file) = (server.upload(&clip), fs::read(&clip).unwrap());
    let (upload, paused) =
        (almost_upload(&server, 1, &file), server.get(&server.open_session(&rope).mp4_url));

    let http2 = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let starts = [&b""[..], b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n", TRICKLE, http2];
    let sockets = starts.map(|start| connect(&server, 1, start));
    let mut endless = connect(&server, 1, b"GET /healthz HTTP/1.1\r\nA: ");
    eventually("it is cut off", || endless.write_all(b"a").err());
    let [silent, kept_alive, trickling, _] = sockets.map(rest);
    assert_eq!(silent, "");
    assert!(kept_alive.starts_with("HTTP/1.1 200") && trickling.starts_with("HTTP/1.1 408"), "{trickling}");

    finish(upload, &file);
    assert_eq!(paused.content_length(), Some(paused.bytes().unwrap().len() as u64));
}

#[test]
fn a_stuck_handshake_and_a_client_that_never_reads_are_cut_off() {
    let authority = Authority::new();
    let mut server =
        authority.secure(crate::telling(&["--request-timeout=3s", "--send-timeout=1s"]), "server");
    server.restart();
    let handshake = connect(&server, 1, &[0x16, 3, 1, 2, 0, 1]);
    let rope = server.upload(&media::sized(6, 16_000_000));
    let unread = [authority.client(), authority.client().http1_only()].map(|client| {
        let client = client.http2_initial_stream_window_size(64 << 10).build().unwrap();
        (client.get(server.open_session(&rope).mp4_url).send().unwrap(), client)
    });
    until("both are cut off", || dropped(&server, "unread") >= 2.0);
    assert!(unread.into_iter().all(|(response, _client)| response.bytes().is_err()));
    assert_eq!(rest(handshake), "");
}

#[test]
fn headers_and_json_have_the_sizes_that_are_set() {
    let mut server = Server::start_with(&["--max-header-size=4KiB", "--max-json-size=1KiB"]);
    for client in [Client::builder(), Client::builder().http2_prior_knowledge()] {
        server.http = client.no_proxy().timeout(Duration::from_secs(60)).build().unwrap();
        let with_header = |bytes| {
            server.anonymous(Method::GET, "/healthz").header("a", "a".repeat(bytes)).send().unwrap().status()
        };
        assert_eq!([with_header(3000), with_header(5000)], [200, 431]);
        let with_json = |bytes: usize| {
            let body = format!("{}{{}}", " ".repeat(bytes - 2));
            server.request(Method::PATCH, "/api/v1/cluster/settings").body(body).send().unwrap()
        };
        assert_eq!(with_json(1024).status(), 200);
        assert!(problem(with_json(1025), 413).detail.contains("1024 bytes"));
    }
}
