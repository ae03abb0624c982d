//! Behind nginx, set up with the lines that the manual gives.

use std::fs;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command};

use reqwest::Method;

use crate::authority::Authority;
use crate::common::{Server, media, until};
use crate::telling;

const MANUAL: &str = include_str!("../../../docs/guides/internet.md");

struct Nginx(Child);

impl Nginx {
    /// Ends TLS before `server`, whose own client then calls through it, from 127.0.0.9.
    fn before(server: &mut Server, authority: &Authority) -> Self {
        authority.issue("proxy");
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let site = MANUAL.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
        let site = site
            .replace("listen 443", &format!("listen {address}"))
            .replace("/etc/ssl/video", "proxy")
            .replace("127.0.0.1:8080", server.address());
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
        server.url = format!("https://{address}");
        server.http = authority.client().local_address(IpAddr::from([127, 0, 0, 9])).build().unwrap();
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
