//! Who may frame the player, Open Graph tags and oEmbed.

use serde_json::{Value, json};

use crate::cast::{NO_ID, admin, nobody};
use crate::common::Server;
use crate::{Key, run, text};

fn ancestors(server: &Server, path: &str) -> Vec<String> {
    let page = nobody(server).send(&format!("GET {path}"), Value::Null);
    let policies = page.headers().get_all("content-security-policy").iter();
    policies.map(|it| it.to_str().unwrap().split_once("frame-ancestors ").unwrap().1.into()).collect()
}

#[test]
fn the_frame_is_limited_to_named_sites_on_every_kind_of_member() {
    let server = Server::start();
    let node = Server::join_as("node", &server, &[]);
    let (admin, path) = (admin(&server), format!("/embed/{NO_ID}"));
    assert_eq!(ancestors(&node, &path), ["*"]);
    run(&server, &["cluster", "set", "--embed-sites", "https://a.example,https://*.b.example"]);
    let grant = Key::of(&admin).sign(json!({"rope": NO_ID, "sites": ["https://c.b.example"]}));
    let (of_cluster, of_grant) =
        ("'self' https://a.example https://*.b.example", "'self' https://c.b.example");
    for member in [&server, &node] {
        assert_eq!(ancestors(member, &format!("/embed/collection/{NO_ID}")), ["*", of_cluster]);
        for name in ["grant", "share", "grant=&gr%61nt"] {
            assert_eq!(ancestors(member, &format!("{path}?{name}={grant}")), ["*", of_grant, of_cluster]);
        }
        assert_eq!(ancestors(member, &format!("/watch/{NO_ID}")), ["'none'"]);
    }
    for bad in ["a.example", "https://a.example/path", "https://a.example *"] {
        admin.expect(400, "PATCH /api/v1/cluster/settings", json!({"embed_sites": [bad]}));
    }
    run(&server, &["cluster", "set", "--embed-sites", "any"]);
    assert_eq!(ancestors(&server, &path), ["*"]);
}

#[test]
fn a_public_title_is_described_as_text_and_a_private_one_not_at_all() {
    let server = Server::start();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let rope = admin.upload("\"><script>&");
    let link = admin.share(&rope, json!({}));
    let page = |id: &str| {
        stranger.send(&format!("GET /watch/{id}?share={}", link.secret), Value::Null).text().unwrap()
    };
    let oembed = |query: &[(&str, &str)]| stranger.request("GET /api/v1/oembed").query(query).send().unwrap();
    let (id, url) = (rope.id.to_string(), format!("{}/watch/{}", server.url, rope.id));
    assert_eq!(page(&id), page(NO_ID));
    let [private, absent] = [&url, &url.replace(&id, NO_ID)].map(|url| oembed(&[("url", url)]));
    assert_eq!((private.status().as_u16(), private.text().unwrap()), (404, absent.text().unwrap()));
    let by_link: Value = oembed(&[("url", &link.watch_url)]).json().unwrap();
    assert!(
        text(&by_link["html"]).contains(&link.embed_url) && !by_link.to_string().contains("script"),
        "{by_link}"
    );

    admin.expect(
        200,
        &format!("PATCH /api/v1/ropes/{id}"),
        json!({"public": true, "description": "About it"}),
    );
    let (html, safe) = (page(&id), "&#34;&#62;&#60;script&#62;&#38;");
    for tag in [
        format!(r#""og:title" content="{safe}""#),
        r#""og:description" content="About it""#.into(),
        "json+oembed".into(),
    ] {
        assert!(html.contains(&tag) && !html.contains(&link.secret), "{tag} in {html}");
    }
    let found: Value = oembed(&[("url", &url), ("maxheight", "180")]).json().unwrap();
    assert_eq!(
        json!([found["type"], found["title"], found["width"], found["height"]]),
        json!(["video", rope.title, 320, 180])
    );
    assert!(text(&found["html"]).contains(&format!(r#"src="{}/embed/{id}" title="{safe}""#, server.url)));
    assert!(
        oembed(&[("url", &url), ("format", "xml")])
            .text()
            .unwrap()
            .contains(&format!("<title>{safe}</title>"))
    );
}
