//! What a viewer of segments has reserved, as it switches, speeds up or idles.

use std::io::Write;
use std::net::TcpStream;

use ropewalk_api::{Resource, SessionState};

use crate::common::{Server, media, problem, until};
use crate::*;

/// A picture of 8 Mbit/s as track 1, and the id of a far lighter rendition of it.
fn with_ladder(server: &Server) -> (Rope, u32) {
    let rope = upload_with(server, &media::sized(12, 8_000_000), "public=true&images=false&ladder=48");
    let light = rope.tracks.iter().find(|track| track.rendition_of == Some(1)).unwrap().id;
    (rope, light)
}

/// Room for one such picture, and not for two.
const NARROW: &str = "--network-rate=14Mbit/s";

#[test]
fn a_viewer_who_does_not_fit_is_offered_the_renditions_that_do() {
    let server = Server::start_with(&[NARROW]);
    let (rope, light) = with_ladder(&server);
    let (first, second) = (held(&server, &rope), held(&server, &rope));
    assert_eq!((&first.withheld_tracks[..], &second.withheld_tracks[..]), (&[][..], &[1][..]));
    let offers =
        |session: &Session, track| text(&server, &session.hls_url).contains(&format!("t{track}.m3u8"));
    assert_eq!(
        [1, light].map(|track| [&first, &second].map(|it| offers(it, track))),
        [[true, false], [true, true]]
    );
    assert!(!text(&server, &second.dash_url).contains("t1-init"));
    assert_eq!(decoded(&second.mp4_url, "v:0"), decoded(&second.hls_url, "v:0"));
    assert_eq!(metric(&server, "ropewalk_refusals_total", ""), 0.0);
    // The bytes at this URL must not depend on the load.
    problem(fetch(&server, &format!("/play/{}.mp4", rope.id)), 503);
}

#[test]
fn switching_moves_the_reservation_and_what_does_not_fit_comes_from_spare_time() {
    let server = Server::start_with(&[NARROW]);
    let (rope, light) = with_ladder(&server);
    let switches = |outcome| metric(&server, "ropewalk_rendition_switches_total", outcome);
    let first = held(&server, &rope);
    let heavy = segments(&server, &first.hls_url, 1);
    let expected = bytes(&server, &heavy[2]);
    bytes(&server, &segments(&server, &first.hls_url, light)[1]);
    assert_eq!((switches("moved"), reservations(&server)), (1.0, 1));

    let second = held(&server, &rope);
    assert_eq!(second.withheld_tracks, [0; 0], "the room that the first left is free");
    assert!(bytes(&server, &heavy[2]) == expected);
    assert_eq!((switches("spare"), reservations(&server)), (1.0, 2));

    stop(&server, &second);
    bytes(&server, &heavy[0]);
    assert_eq!((switches("moved"), reservations(&server)), (2.0, 1));
    assert_eq!(held(&server, &rope).withheld_tracks, [1]);
}

#[test]
fn another_audio_track_takes_the_place_of_the_first() {
    let server = Server::start();
    let source = media::clip(
        "-f lavfi -i testsrc2=s=160x90:r=25:d=6 -f lavfi -i sine=r=48000:d=6 -f lavfi -i sine=f=880:r=48000:d=6 \
         -map 0 -map 1 -map 2 -c:v libx264 -preset ultrafast -g 50 -c:a aac",
    );
    let session = held(&server, &server.upload(&source));
    let [_, one, other] =
        [1, 2, 3].map(|track| bytes(&server, &segments(&server, &session.hls_url, track)[0]));
    assert!(one != other);
    assert_eq!(
        (metric(&server, "ropewalk_rendition_switches_total", "moved"), reservations(&server)),
        (1.0, 1)
    );
}

#[test]
fn twice_the_speed_reserves_twice_the_rate() {
    let server = Server::start_with(&["--network-rate=22Mbit/s"]);
    let rope = server.upload(&media::sized(12, 8_000_000));
    let at = |speed| server.try_open_session(&json!({"rope": rope.id, "delivery": "hls", "speed": speed}));
    let first = held(&server, &rope);
    assert_eq!(problem(at(2), 503).resource, Some(Resource::Network));

    let speed = |speed| command(&server, &first, json!({"op": "speed", "speed": speed}));
    assert_eq!(json::<Session>(speed(2), 200).speed, 2.0);
    problem(at(1), 503);
    problem(speed(4), 503);
    problem(speed(5), 400);
    let unchanged: Session = json(command(&server, &first, json!({"op": "renew"})), 200);
    assert_eq!((unchanged.speed, unchanged.state), (2.0, SessionState::Paused));
    json::<Session>(speed(1), 200);
    assert_eq!(at(1).status(), 201);
}

#[test]
fn whoever_only_polls_a_playlist_or_never_reads_gives_the_reservation_back() {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let polling = header(&fetch(&server, &format!("/play/{}.m3u8", rope.id)), "location");
    let deaf = server.open_session(&rope);
    let mut socket = TcpStream::connect(server.address()).unwrap();
    let path = deaf.mp4_url.strip_prefix(&server.url).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    until("both have lapsed", || {
        segments(&server, &polling, 1);
        let deaf: Session = json(server.get(&format!("/api/v1/sessions/{}", deaf.id)), 200);
        assert_eq!(deaf.lease_s, 10.0);
        reservations(&server) == 0
    });
    bytes(&server, &segments(&server, &polling, 1)[0]);
    assert_eq!(reservations(&server), 1);
}

#[test]
fn what_players_report_is_counted_within_reason() {
    let server = Server::start();
    let session = held(&server, &server.upload(&media::base()));
    let report = json!({"op": "report", "startup_s": 0.5, "stalls": 1, "stalled_s": 1e9});
    for _ in 0..2 {
        json::<Session>(command(&server, &session, report.clone()), 200);
    }
    problem(command(&server, &session, json!({"op": "report", "startup_s": -1})), 400);
    assert_eq!(metric(&server, "ropewalk_player_startup_seconds_sum", ""), 0.5);
    assert_eq!(metric(&server, "ropewalk_player_stalls_total", ""), 2.0);
    assert!((1e-6..1e3).contains(&metric(&server, "ropewalk_player_stalled_seconds_total", "")));
}
