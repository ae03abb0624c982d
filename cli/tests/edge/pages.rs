use crate::common::Server;

#[test]
fn pages_run_only_their_own_script_and_nothing_but_the_embed_page_can_be_framed() {
    let server = Server::start();
    let policy = |path: &str| {
        let response = server.get(path);
        assert_eq!(response.headers()["x-content-type-options"], "nosniff");
        response.headers()["content-security-policy"].to_str().unwrap().to_owned()
    };
    for page in ["/", "/watch/any"] {
        assert!(
            policy(page).starts_with("default-src 'none'; script-src 'self';")
                && !policy(page).contains("unsafe")
        );
    }
    for path in ["/", "/watch/any", "/api/v1/ropes", "/stream/any/video.mp4", "/absent"] {
        assert!(policy(path).ends_with("frame-ancestors 'none'"), "{path}");
    }
}
