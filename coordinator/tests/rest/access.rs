use serde_json::{Value, json};

use crate::{Rig, as_anyone};

#[test]
fn every_reference_in_the_description_leads_to_a_schema() {
    let text = ropewalk_coordinator::openapi();
    let description: Value = serde_json::from_str(text).unwrap();
    let names: Vec<_> =
        text.split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next()).collect();
    assert!(names.contains(&Some("Medium")));
    for name in names.into_iter().flatten() {
        assert!(description["components"]["schemas"][name].is_object(), "{name}");
    }
}

#[tokio::test]
async fn without_a_token_what_is_private_looks_like_what_does_not_exist() {
    let rig = Rig::new().await;
    let rope = rig.upload(false).await;
    let session = rig.call("POST /api/v1/sessions", json!({"rope": rope})).await.text("id");
    for (route, body, id) in [
        ("POST /api/v1/sessions", r#"{"rope": "ID"}"#, &rope),
        ("POST /api/v1/sessions", r#"{"rope": "ID", "start_s": 99}"#, &rope),
        ("GET /play/ID.mp4?media=text", "", &rope),
        ("GET /api/v1/ropes/ID", "", &rope),
        ("GET /api/v1/sessions/ID", "", &session),
        ("DELETE /api/v1/sessions/ID", "", &session),
    ] {
        let ask = |id| rig.send(as_anyone(&route.replace("ID", id)), body.replace("ID", id));
        let (private, absent) = (ask(id).await.expect(404), ask("00000000000000000000000000").await);
        assert_eq!((private.headers, private.body), (absent.headers, absent.body), "{route}");
    }
}

#[tokio::test]
async fn a_public_rope_plays_without_a_token_until_it_is_made_private() {
    let rig = Rig::new().await;
    let rope = rig.upload(true).await;
    let session = rig.send(as_anyone("POST /api/v1/sessions"), json!({"rope": rope}).to_string()).await;
    let routes =
        [format!("GET /api/v1/sessions/{}", session.expect(201).text("id")), format!("GET /play/{rope}.mp4")];
    rig.send(as_anyone(&routes[0]), "").await.expect(200);
    rig.send(as_anyone(&routes[1]), "").await.expect(307);
    rig.send(as_anyone("GET /api/v1/ropes"), "").await.expect(401);

    rig.call(&format!("PATCH /api/v1/ropes/{rope}"), json!({"public": false})).await.expect(200);
    for route in routes {
        rig.send(as_anyone(&route), "").await.expect(404);
    }
}

#[tokio::test]
async fn a_browser_s_preflight_needs_no_token() {
    let rig = Rig::new().await;
    let request = as_anyone("OPTIONS /api/v1/ropes")
        .header("origin", "http://localhost")
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization");
    assert_eq!(
        rig.send(request, "").await.expect(200).headers["access-control-allow-headers"],
        "authorization"
    );
}
