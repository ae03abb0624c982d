//! Behind nginx, set up with the lines that the manual gives.

use std::fs;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};

use reqwest::Method;
use rustix::process::Signal;

use crate::authority::Authority;
use crate::common::{Server, cluster, json, media, until};
use crate::telling;

const MANUAL: &str = include_str!("../../../docs/guides/internet.md");

fn recipe(number: usize) -> &'static str {
    MANUAL.split("```nginx").nth(number + 1).unwrap().split("```").next().unwrap()
}

fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

struct Nginx(Child);

impl Nginx {
    /// Ends TLS before `server`, whose own client then calls through it, from 127.0.0.9.
    fn before(server: &mut Server, authority: &Authority) -> Self {
        let address = free_address();
        let nginx = Self::start(&recipe(0).replace("127.0.0.1:8080", server.address()), address, authority);
        server.url = format!("https://{address}");
        server.http = authority.client().local_address(IpAddr::from([127, 0, 0, 9])).build().unwrap();
        nginx
    }

    fn start(site: &str, address: SocketAddr, authority: &Authority) -> Self {
        authority.issue("proxy");
        let site =
            site.replace("listen 443", &format!("listen {address}")).replace("/etc/ssl/video", "proxy");
        let scratch =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path tmp;"));
        let settings = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {} {site} }}",
            scratch.concat()
        );
        fs::write(authority.file("nginx.conf"), settings).unwrap();
        let mut nginx =
            Command::new(if Path::new("/usr/sbin/nginx").exists() { "/usr/sbin/nginx" } else { "nginx" });
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(authority.file(""));
        let mut nginx = Self(nginx.spawn().expect("nginx is not installed"));
        until("nginx listens", || {
            assert_eq!(nginx.0.try_wait().unwrap(), None);
            TcpStream::connect(address).is_ok()
        });
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn behind_a_trusted_proxy_clients_keep_their_address_and_get_its_urls() {
    let (authority, clip) = (Authority::new(), media::sized(6, 16_000_000));
    let mut server = telling(&["--trusted-proxy=127.0.0.1"]);
    server.restart();
    let _nginx = Nginx::before(&mut server, &authority);
    let rope = server.upload(&clip);
    let url = server.open_session(&rope).mp4_url;
    assert!(url.starts_with(&format!("{}/stream/", server.url)), "{url}");
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&clip));

    let play = server.anonymous(Method::GET, &format!("/play/{}.mp4", rope.id));
    let made_up =
        play.header("x-forwarded-for", "192.0.2.1").header("x-forwarded-host", "made.up").send().unwrap();
    let location = made_up.url().join(made_up.headers()["location"].to_str().unwrap()).unwrap();
    let part = server.anonymous(Method::GET, location.as_str()).header("range", "bytes=4-7").send().unwrap();
    assert_eq!((part.status().as_u16(), part.text().unwrap().as_str()), (206, "ftyp"));
    let log = server.log();
    assert!(log.contains(&format!("client=127.0.0.9 called=\"{}\"", server.url)));
    assert!(!log.contains("192.0.2.1") && !log.contains("made.up"));
    assert_eq!(server.anonymous(Method::POST, "/internal/v1/hello").send().unwrap().status(), 404);
}

#[test]
fn a_proxy_that_is_not_named_is_not_believed_and_the_log_says_so() {
    let (authority, mut server) = (Authority::new(), telling(&["--trusted-proxy=127.0.0.2"]));
    server.restart();
    let _nginx = Nginx::before(&mut server, &authority);
    assert_eq!(server.ropes(), []);
    let log = server.log();
    assert!(log.contains("client=127.0.0.1 called=\"http://") && !log.contains("127.0.0.9"));
    assert!(log.contains("name it with --trusted-proxy"));
}

#[test]
fn a_node_behind_a_proxy_tells_the_coordinator_who_called() {
    let (authority, mut coordinator) = (Authority::new(), telling(&[]));
    coordinator.restart();
    let mut node = Server::join_as("node", &coordinator, &["--trusted-proxy=127.0.0.1"]);
    let _nginx = Nginx::before(&mut node, &authority);
    assert_eq!(node.ropes(), []);
    assert!(coordinator.log().contains(&format!("client=127.0.0.9 called=\"{}\"", node.url)));

    let claimed =
        coordinator.anonymous(Method::GET, "/healthz").header("ropewalk-origin", "192.0.2.1 true a");
    assert_eq!(claimed.send().unwrap().status(), 503);
}

#[test]
fn behind_one_address_ffmpeg_gets_every_frame_although_its_member_stops_and_stays_down() {
    let (authority, address) = (Authority::new(), free_address());
    let (mut servers, mut site) = (cluster::start(3, &[]), recipe(1).to_owned());
    for (number, server) in (1..).zip(&mut servers) {
        let url = format!("https://{address}");
        let urls = [format!("--public-url={url}"), format!("--media-url={url}/node-{number}")];
        server.flags.extend(
            urls.into_iter().chain(["--trusted-proxy=127.0.0.1", "--stop-wait=1s"].map(String::from)),
        );
        server.restart();
        site = site.replace(&format!("10.0.0.{number}:8080"), server.address());
    }
    until("every node has its new URL", || {
        let knows = |server| {
            cluster::view(server).is_some_and(|it| {
                it.nodes.iter().all(|node| node.url.contains("/node-") && !node.disks.is_empty())
            })
        };
        servers.iter().all(knows)
    });
    let _nginx = Nginx::start(&site, address, &authority);
    let (http, rope) = (authority.client().build().unwrap(), servers[0].upload(&media::sized(60, 400_000)));
    let open = || {
        let request = http.post(format!("https://{address}/api/v1/sessions")).bearer_auth(&servers[0].token);
        request.json(&serde_json::json!({"rope": rope.id, "delivery": "hls"}))
    };
    let (session, later) = (json::<ropewalk_api::Session>(open().send().unwrap(), 201), open());
    let own = (1..=3)
        .position(|number| session.hls_url.starts_with(&format!("https://{address}/node-{number}/stream/")));
    for path in ["internal", "node-1/internal"] {
        let answer = http.get(format!("https://{address}/{path}/v1/versions")).send().unwrap();
        assert!(answer.status() == 404 && answer.text().unwrap().contains("nginx"), "{path}");
    }

    let copy = authority.file("copy.mp4");
    let mut ffmpeg = media::ffmpeg();
    ffmpeg.args(["-readrate", "6", "-i", &session.hls_url, "-c", "copy"]).arg(&copy);
    let mut ffmpeg = ffmpeg.spawn().unwrap();
    until("it plays", || copy.exists());
    servers[own.unwrap()].signal(Signal::TERM);
    assert!(servers[own.unwrap()].wait().success());
    assert!(ffmpeg.wait().unwrap().success());
    assert_eq!(media::frames(&copy).iter().filter(|frame| frame.starts_with("0,")).count(), 1500);
    assert_eq!(later.send().unwrap().status(), 201);
}
