use serde_json::{Value, json};

use crate::{Rig, TOKEN, as_anyone};

/// Each operation of the description, as `METHOD /path`, with the security that it declares.
fn operations() -> Vec<(String, Value)> {
    let description: Value = serde_json::from_str(ropewalk_coordinator::openapi()).unwrap();
    let mut found = Vec::new();
    for (path, item) in description["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap() {
            let security = operation.get("security").unwrap_or(&description["security"]);
            found.push((format!("{} {path}", method.to_uppercase()), security.clone()));
        }
    }
    found
}

#[tokio::test]
async fn every_described_route_is_guarded_as_described() {
    let rig = Rig::new().await;
    rig.coordinator.recovered().await;
    let mut open = Vec::new();
    for (route, security) in operations() {
        let rope = rig.upload(false).await;
        let session = rig.call("POST /api/v1/sessions", json!({"rope": rope})).await.text("id");
        let body = match route.as_str() {
            "POST /api/v1/ropes" => "movie".into(),
            "POST /api/v1/sessions" => json!({"rope": rope}).to_string(),
            "POST /api/v1/sessions/{id}/commands" => json!({"op": "renew"}).to_string(),
            _ => "{}".into(),
        };
        let call = route.replace("{id}", if route.contains("sessions") { &session } else { &rope });
        let without = rig.send(as_anyone(&call), body.clone()).await;
        if security == json!([]) {
            without.expect(200);
            open.push(route);
            continue;
        }
        without.expect(if security == json!([{"token": []}]) { 401 } else { 404 });
        for wrong in ["other", &TOKEN[1..], ""] {
            let request = as_anyone(&call).header("authorization", format!("Bearer {wrong}"));
            assert_eq!(
                rig.send(request, body.clone()).await.expect(401).headers["www-authenticate"],
                "Bearer"
            );
        }
        let answer = rig.call(&call, body).await;
        // The cluster's own routes are given a rope's id, so all that counts is that they let the call in.
        let passed = if route.contains("/cluster/") { answer.status != 401 } else { answer.status < 400 };
        assert!(passed, "{route}: {answer:?}");
    }
    assert_eq!(open, ["GET /api/v1/openapi.json", "GET /healthz", "GET /metrics", "GET /readyz"]);
}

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
    rig.send(as_anyone(&format!("GET /api/v1/ropes/{rope}")), "").await.expect(401);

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
