use axum::body::Body;
use axum::routing::post;
use axum::{Json, Router};

use super::proof::{PROTOCOL_HEADER, Refusal, SKEW_MS_MAX};
use super::*;

const KEY: &[u8] = b"the key";
const ECHO: &str = "/internal/v1/echo";
const PATIENCE: Duration = Duration::from_secs(60);

fn member() -> Peer {
    Peer::new([1; 16].into(), KEY)
}

async fn serve(router: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, router).await });
    url
}

async fn guarded() -> String {
    let append = async |CallWithBody(text, body): CallWithBody<String>| {
        let chunks: Vec<_> = body.try_collect().await.unwrap();
        Json(text + str::from_utf8(&chunks.concat()).unwrap())
    };
    let routes = Router::new()
        .route(ECHO, post(append))
        .route("/internal/v1/bytes", post(async |Call(size): Call<usize>| Body::from(vec![7; size])))
        .route("/internal/v1/nothing", post(async || ()))
        .route("/internal/v1/missing", post(async || ProblemKind::NotFound.because("not here")));
    serve(member().guard(routes)).await
}

async fn echo(peer: &Peer, url: &str) -> Result<String, Problem> {
    peer.call(url, ECHO, "hello", PATIENCE).await
}

#[tokio::test]
async fn json_streams_and_problems_arrive_as_they_were_sent() {
    let (peer, url) = (member(), guarded().await);
    assert_eq!(echo(&peer, &url).await.unwrap(), "hello");
    let body = stream::iter(["b", "cd"].map(|text| Ok(text.into()))).boxed();
    assert_eq!(peer.send::<_, String>(&url, ECHO, "a", body).await.unwrap(), "abcd");
    let fetched = peer.fetch(&url, "/internal/v1/bytes", &300_000).await.unwrap();
    assert_eq!(fetched.try_collect::<Vec<_>>().await.unwrap().concat(), vec![7; 300_000]);
    assert_eq!(peer.call(&url, "/internal/v1/nothing", &(), PATIENCE).await, Ok(()));
    let missing = peer.fetch(&url, "/internal/v1/missing", &()).await.err();
    assert_eq!(missing, Some(ProblemKind::NotFound.because("not here")));
}

#[tokio::test]
async fn a_wrong_key_and_another_cluster_are_each_refused_by_name() {
    let url = guarded().await;
    for (peer, why) in [
        (Peer::new([1; 16].into(), b"another key"), "the cluster keys differ"),
        (Peer::new([2; 16].into(), KEY), "another cluster"),
        (Peer::new(NO_CLUSTER.into(), KEY), "another cluster"),
    ] {
        let problem = echo(&peer, &url).await.unwrap_err();
        assert!(problem.is(ProblemKind::Stranger) && problem.detail.contains(why), "{problem}");
    }
}

#[tokio::test]
async fn a_call_is_taken_once_and_only_as_it_was_made() {
    let (peer, url) = (member(), guarded().await);
    let outcome =
        async |builder: reqwest::RequestBuilder| builder.send().await.unwrap().text().await.unwrap();
    let fresh = || peer.prepare(&peer.0.lanes.long, &url, ECHO, "hello").unwrap().1.body("\"hello\"");

    let call = fresh();
    assert_eq!(outcome(call.try_clone().unwrap()).await, "\"hello\"");
    assert!(outcome(call).await.contains("made before"));
    assert!(outcome(fresh().body("\"jello\"")).await.contains("changed on its way"));

    let headers = fresh().build().unwrap().headers().clone();
    let to = |path: &str| peer.0.lanes.long.post(format!("{url}{path}")).body("\"hello\"");
    assert!(outcome(to("/internal/v1/nothing").headers(headers)).await.contains("keys differ"));
    assert!(outcome(to(ECHO).header(PROTOCOL_HEADER, 2)).await.contains("speaks protocol 2"));
    assert!(outcome(to(ECHO)).await.contains("no proof"));
}

#[tokio::test]
async fn a_call_to_one_member_is_not_taken_by_another() {
    let (caller, callee) = (member(), member());
    let url = serve(callee.guard(Router::new().route(ECHO, post(async || Json("hello"))))).await;
    callee.answer_at(&url);
    assert_eq!(echo(&caller, &url).await.unwrap(), "hello");

    let lane = &caller.0.lanes.long;
    let (_, call, json) = caller.prepare(lane, "http://another.invalid:8080", ECHO, "hello").unwrap();
    let again = lane.post(format!("{url}{ECHO}")).headers(call.build().unwrap().headers().clone()).body(json);
    let answer = again.send().await.unwrap().text().await.unwrap();
    assert!(answer.contains("is for the member at another.invalid:8080"), "{answer}");
}

#[test]
fn an_origin_counts_once_and_only_as_a_member_stated_it() {
    let origin = crate::Origin {
        address: [192, 0, 2, 7].into(),
        secure: true,
        relayed: true,
        host: "a.example".parse().ok(),
    };
    let plain = || axum::http::Request::get("/play/a.mp4").body(()).unwrap().into_parts().0;
    let passed_on_by = |peer: Peer| {
        let mut request = plain();
        peer.vouch("http://b", &mut request, &origin);
        request
    };
    let (callee, request) = (member(), passed_on_by(member()));
    assert_eq!(callee.vouched(&mut plain()), Ok(None));
    assert_eq!(callee.vouched(&mut request.clone()), Ok(Some(origin.clone())));
    assert!(callee.vouched(&mut request.clone()).is_err());
    assert!(callee.vouched(&mut passed_on_by(Peer::new([1; 16].into(), b"another key"))).is_err());
    let mut changed = passed_on_by(member());
    changed.headers.insert("ropewalk-origin", "127.0.0.1 true true a.example".parse().unwrap());
    assert!(callee.vouched(&mut changed).is_err());
}

#[tokio::test]
async fn an_answer_without_the_key_is_not_believed() {
    let url = serve(Router::new().route(ECHO, post(async || Json("hello")))).await;
    assert!(echo(&member(), &url).await.unwrap_err().detail.contains("is not a member"));
}

#[test]
fn a_call_is_remembered_until_it_is_too_old_to_be_taken() {
    let (mut seen, claim) = (Seen::default(), Claim::new([1; 16].into(), "http://a", b""));
    let made_ms = claim.time_ms;
    assert_eq!(seen.admit(made_ms - SKEW_MS_MAX - 1, &claim), Err(Refusal::Skew(60)));
    assert_eq!(seen.admit(made_ms - SKEW_MS_MAX, &claim), Ok(()));
    assert_eq!(seen.admit(made_ms + SKEW_MS_MAX, &Claim { nonce: !claim.nonce, ..claim.clone() }), Ok(()));
    assert_eq!(seen.admit(made_ms + SKEW_MS_MAX, &claim), Err(Refusal::Replay));
    assert_eq!(seen.admit(made_ms + SKEW_MS_MAX + 1, &claim), Err(Refusal::Skew(60)));
}

#[tokio::test]
async fn once_the_version_is_raised_a_member_that_states_no_range_is_refused_both_ways() {
    const STATEMENT: &str = "ropewalk-versions";
    let (caller, callee) = (member(), member());
    let routes = callee.guard(Router::new().route(ECHO, post(async || Json("hello"))));
    let withhold = async |mut answer: axum::response::Response| {
        answer.headers_mut().remove(STATEMENT);
        answer
    };
    let old_url = serve(routes.clone().layer(axum::middleware::map_response(withhold))).await;
    let url = serve(routes).await;
    let call_stating = async |statement: Option<&str>| {
        let (_, call, json) = caller.prepare(&caller.0.lanes.long, &url, ECHO, "hello").unwrap();
        let mut call = call.body(json).build().unwrap();
        call.headers_mut().remove(STATEMENT);
        call.headers_mut().extend(
            statement
                .map(|text| (STATEMENT.parse::<axum::http::HeaderName>().unwrap(), text.parse().unwrap())),
        );
        caller.0.lanes.long.execute(call).await.unwrap().text().await.unwrap()
    };
    let unproven = [None, Some("1 2 2 00"), Some(""), Some("1 2"), Some("1 99999999999 2 x")];
    for statement in unproven {
        assert_eq!((call_stating(statement).await.as_str(), callee.cluster_version()), ("\"hello\"", 1));
    }
    assert_eq!(echo(&caller, &old_url).await.unwrap(), "hello");

    caller.note_cluster_version(2);
    assert_eq!((echo(&caller, &url).await.unwrap().as_str(), callee.cluster_version()), ("hello", 2));
    for statement in unproven {
        assert!(call_stating(statement).await.contains("supports only up to 1"));
    }
    assert!(echo(&caller, &old_url).await.unwrap_err().detail.contains("supports only up to 1"));
}
