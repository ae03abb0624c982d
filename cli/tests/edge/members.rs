use std::net::{IpAddr, TcpListener, TcpStream};

use reqwest::Method;

use crate::authority::Authority;
use crate::common::{BINARY, Server, clean_command, cluster, media, until};
use crate::{failure, telling};

#[test]
fn members_join_replicate_elect_and_pass_calls_on_over_tls() {
    let (authority, clip) = (Authority::new(), media::base());
    let mut servers: Vec<Server> = Vec::new();
    for (index, command) in ["serve", "coordinator", "coordinator", "node"].into_iter().enumerate() {
        let mut server = authority.secure(telling(&[]), &format!("member-{index}"));
        server.command = command.into();
        match servers.first() {
            Some(first) => server.start_joining(first),
            None => server.restart(),
        }
        servers.push(server);
    }
    let mut node = servers.pop().unwrap();
    assert!(cluster::await_members(&node, 3, 0).iter().all(|member| member.url.starts_with("https://")));
    until("both nodes have disks", || {
        node.cluster().nodes.iter().filter(|it| !it.disks.is_empty()).count() == 2
    });
    let rope = node.upload(&clip);
    until("it is replicated", || node.cluster().under_replicated == 0);

    node.http = authority.client().local_address(IpAddr::from([127, 0, 0, 9])).build().unwrap();
    node.request(Method::GET, "/api/v1/ropes").header("x-forwarded-for", "192.0.2.1").send().unwrap();
    let told = format!("client=127.0.0.9 called=\"{}\"", node.url);
    assert!(servers.iter().any(|server| server.log().contains(&told)));

    servers[0].kill();
    until("the others go on", || {
        node.try_open_session(&serde_json::json!({"rope": rope.id})).status() == 201
    });
    assert_eq!(media::frames(&node.download(&rope)), media::frames(&clip));
}

#[test]
fn joining_a_tls_member_in_plain_http_says_what_to_do() {
    let authority = Authority::new();
    let mut server = authority.secure(Server::unstarted(), "first");
    server.restart();
    let mut join = clean_command(BINARY);
    join.args(["node", "--listen=127.0.0.1:0", "--join", &server.url.replace("https", "http"), "--data"]);
    let message = failure(join.arg(server.path("other")).env("ROPEWALK_CLUSTER_KEY", server.cluster_key()));
    assert!(message.contains("use https://"), "{message}");
}

#[test]
fn a_member_is_joined_by_any_name_and_called_through_a_forwarded_port() {
    let (outside, mut first) = (TcpListener::bind("127.0.0.1:0").unwrap(), Server::unstarted());
    first.flags = vec![format!("--advertise-url=http://{}", outside.local_addr().unwrap())];
    first.restart();
    let inside = first.address().to_owned();
    std::thread::spawn(move || {
        for near in outside.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&inside) else { return };
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                std::thread::spawn(move || std::io::copy(&mut from, &mut to));
            }
        }
    });
    first.url = first.url.replace("127.0.0.1", "localhost");
    let second = Server::join(&first, &[]);
    cluster::await_members(&second, 1, 1);
    assert_eq!(Server::join_as("node", &first, &[]).ropes(), []);
}
