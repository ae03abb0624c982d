//! `ropewalk edit`, and what `ropewalk show` says of sharing.

use std::fs;

use ropewalk_api::edits::Edited;

use crate::common::Server;
use crate::common::media::run;
use crate::numbered::{frames, numbered, numbers};

#[test]
fn a_rope_is_cut_joined_and_put_back_from_the_command_line() {
    let server = Server::start();
    let [a, b] = [0, 1000].map(|first| server.upload(&numbered(first, "")));
    let say = |line: String| run(&mut server.client(&line.split(' ').collect::<Vec<_>>()));
    let edit =
        |line: String| serde_json::from_str::<Edited>(&say(format!("edit {line} --json"))).unwrap().rope;
    let (id, other) = (a.id, b.id);

    let dry = say(format!("edit delete {id} --start 0:01.7 --end 00:00:04 --dry-run"));
    assert!(dry.contains("would last 0:00:04.000") && dry.contains("0:00:01.700  0:00:02.000"), "{dry}");
    edit(format!("delete {id} --start 2 --end 4 --if-version 1"));
    edit(format!("insert {id} --at 2 --with {other} --with-start 4"));
    edit(format!("replace {id} --end 2 --with {other} --with-end 2 --media video,audio"));
    assert_eq!(numbers(server.download(&a)), frames([1000..1050, 1100..1150, 100..150]));

    let cut = edit(format!("substring {other} --start 1 --end 1.4 --exact --title Short --private"));
    assert_eq!((cut.title.as_str(), cut.public, cut.duration_s), ("Short", false, 0.4));
    assert_eq!(edit(format!("concat {other} {} {other}", cut.id)).duration_s, 12.4);

    let file = server.path("ops.json");
    fs::write(&file, r#"[{"op": "delete", "end_s": 2}, {"op": "delete", "start_s": 2}]"#).unwrap();
    assert_eq!(edit(format!("batch {id} {}", file.display())).duration_s, 2.0);
    let history = say(format!("edit history {id}"));
    assert!(history.lines().count() == 6 && history.contains("delete from 2 s to 4 s"), "{history}");
    assert!(say(format!("edit revert {id} 1")).contains("(version 6, 0:00:06.000)"));

    let shown = say(format!("show {other}"));
    assert!(shown.contains("Deleting it would free") && shown.contains("Short"), "{shown}");
    let stale =
        server.client(&["edit", "delete", &id.to_string(), "--end=2", "--if-version=1"]).output().unwrap();
    assert!(!stale.status.success() && String::from_utf8_lossy(&stale.stderr).contains("at version 6"));
}
