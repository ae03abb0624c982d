use std::collections::BTreeMap;
use std::os::unix::fs::symlink;
use std::process::{Child, Command, Stdio};

use walkdir::WalkDir;

use crate::cast::admin;
use crate::common::{PATIENCE, lines_of};
use crate::*;

/// For each path, its outcome and its title's id.
type Lines = BTreeMap<String, (String, String)>;

struct Tree(PathBuf);

/// It is killed also if the test fails.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Tree {
    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.0.join(path).parent().unwrap()).unwrap();
        fs::write(self.0.join(path), bytes).unwrap();
    }

    fn video(&self, path: &str, number: u32) {
        self.write(path, fs::read(clip(number)).unwrap());
    }

    fn rename(&self, from: &str, to: &str) {
        fs::create_dir_all(self.0.join(to).parent().unwrap()).unwrap();
        fs::rename(self.0.join(from), self.0.join(to)).unwrap();
    }

    /// A folder has no bytes.
    fn contents(&self) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
        let paths = WalkDir::new(&self.0).into_iter().map(|entry| entry.unwrap().into_path());
        paths.map(|path| (path.strip_prefix(&self.0).unwrap().into(), fs::read(path).ok())).collect()
    }

    fn command(&self, server: &Server, flags: &[&str]) -> Command {
        server.client(
            &[&["sync", self.0.to_str().unwrap(), "--into=Faculty/Courses", "--json"], flags].concat(),
        )
    }

    #[track_caller]
    fn sync(&self, server: &Server, flags: &[&str]) -> Lines {
        crate::succeeding(&mut self.command(server, flags)).lines().map(line).collect()
    }

    #[track_caller]
    fn assert_is_exported(&self, server: &Server) {
        let copy = Tree(tempfile::tempdir_in(server.path("")).unwrap().keep());
        run(server, &["export", "Faculty/Courses", copy.0.to_str().unwrap()]);
        let (own, theirs) = (self.contents(), copy.contents());
        assert!(own == theirs, "{:?} came back as {:?}", own.keys(), theirs.keys());
    }
}

fn line(text: &str) -> (String, (String, String)) {
    let line: Value = serde_json::from_str(text).unwrap();
    let text = |field: &str| line[field].as_str().unwrap_or_default().to_owned();
    (text("path"), (text("outcome"), text("id")))
}

fn changed(lines: &Lines) -> Vec<String> {
    lines
        .iter()
        .filter(|it| it.1.0 != "unchanged")
        .map(|(path, (outcome, _))| format!("{outcome} {path}"))
        .collect()
}

fn course(server: &Server) -> Tree {
    let tree = Tree(server.path("tree"));
    for (number, path) in (0..).zip([
        "Physics/Intro.mp4",
        "Physics/Waves.mp4",
        "Physics/Old.mp4",
        "Art/Intro.mp4",
        "Art/Été/Colour.mp4",
        "Latin/1.mp4",
        "Latin/2.mp4",
    ]) {
        tree.video(path, number);
    }
    tree.write(
        "Art/Talk.mkv",
        fs::read(media::clip_as("mkv", "-f lavfi -i testsrc2=s=160x90:r=10:d=1 -c:v libx264")).unwrap(),
    );
    tree.write("Physics/Intro.en.srt", srt(&[(1, "First words")]));
    tree.write("Physics/Waves.de.srt", srt(&[(1, "Wellen")]));
    tree.write("Physics/Intro.chapters.vtt", "WEBVTT\n\n00:00.000 --> 00:02.000\nOpening\n");
    tree.write(
        "Physics/Intro.png",
        fs::read(media::clip_as("png", "-f lavfi -i color=red:s=64x36 -frames:v 1 -update 1")).unwrap(),
    );
    fs::create_dir(tree.0.join("Empty")).unwrap();
    tree
}

/// Changes it in every way, and gives the old path of each file that was there before.
fn change(tree: &Tree) -> [(&'static str, &'static str); 7] {
    tree.video("Physics/New.mp4", 20);
    tree.video("Art/Intro.mp4", 21);
    tree.video("Art/Shared.mp4", 0);
    tree.write("Physics/Intro.en.srt", srt(&[(1, "Other words")]));
    fs::remove_file(tree.0.join("Physics/Intro.chapters.vtt")).unwrap();
    fs::remove_file(tree.0.join("Physics/Old.mp4")).unwrap();
    tree.rename("Physics/Waves.mp4", "Art/Sound.mp4");
    tree.rename("Physics/Waves.de.srt", "Art/Sound.de.srt");
    tree.rename("Art/Été", "Archive/Summer");
    tree.rename("Latin/2.mp4", "Latin/3.mp4");
    tree.rename("Latin/1.mp4", "Latin/2.mp4");
    [
        ("Physics/Intro.mp4", "Physics/Intro.mp4"),
        ("Art/Intro.mp4", "Art/Intro.mp4"),
        ("Art/Talk.mkv", "Art/Talk.mkv"),
        ("Art/Sound.mp4", "Physics/Waves.mp4"),
        ("Archive/Summer/Colour.mp4", "Art/Été/Colour.mp4"),
        ("Latin/2.mp4", "Latin/1.mp4"),
        ("Latin/3.mp4", "Latin/2.mp4"),
    ]
}

#[test]
fn a_tree_is_synced_changed_in_every_way_synced_again_and_exported_as_it_is() {
    let server = Server::start();
    let (admin, tree) = (admin(&server), course(&server));
    assert_eq!((tree.sync(&server, &["--dry-run"]).len(), listed(&admin, "collections", "id").len()), (8, 0));
    let first = tree.sync(&server, &[]);
    assert!(first.values().all(|it| it.0 == "added"));
    tree.assert_is_exported(&server);
    let intro = admin.get(&format!("/api/v1/ropes/{}", first["Physics/Intro.mp4"].1));
    let roles = intro["tracks"].as_array().unwrap().iter().map(|it| it["role"].as_str().unwrap());
    assert_eq!(roles.filter(|role| ["subtitles", "chapters", "poster"].contains(role)).count(), 3);

    let editor = admin.add_user("editor", "editor");
    run(&server, &["collection", "access", "Faculty", "--edit=editor"]);
    let token = editor.issue(json!({"name": "sync"})).secret;
    let as_editor = |flags: &[&str]| -> Lines {
        let mut command = tree.command(&server, flags);
        crate::succeeding(command.env_remove("ROPEWALK_TOKEN_FILE").env("ROPEWALK_TOKEN", &token))
            .lines()
            .map(line)
            .collect()
    };
    let last_change = admin.get("/api/v1/audit?limit=1");
    assert_eq!((changed(&as_editor(&[])), admin.get("/api/v1/audit?limit=1")), (vec![], last_change.clone()));

    let (summer, origins) = (listed(&admin, "collections?path=Faculty/Courses/Art/Été", "id"), change(&tree));
    let expected = [
        "updated Art/Intro.mp4",
        "added Art/Shared.mp4",
        "moved Art/Sound.mp4",
        "moved Latin/2.mp4",
        "moved Latin/3.mp4",
        "updated Physics/Intro.mp4",
        "added Physics/New.mp4",
        "trashed Physics/Old.mp4",
    ];
    assert_eq!(changed(&as_editor(&["--delete", "--dry-run"])), expected);
    assert_eq!(admin.get("/api/v1/audit?limit=1"), last_change);
    let second = as_editor(&["--delete"]);
    assert_eq!(changed(&second), expected);
    origins.iter().for_each(|(new, old)| assert_eq!(second[*new].1, first[*old].1, "{new}"));
    tree.assert_is_exported(&server);
    assert_eq!(changed(&tree.sync(&server, &["--delete"])), [""; 0]);

    assert_eq!(listed(&admin, "collections?path=Faculty/Courses/Archive/Summer", "id"), summer);
    assert_eq!(listed(&admin, "trash", "title"), ["Old"]);
    assert_eq!(admin.get(&format!("/api/v1/ropes/{}", second["Art/Sound.mp4"].1))["title"], "Sound");
    let shared = admin.get(&format!("/api/v1/ropes/{}/sharing", second["Art/Shared.mp4"].1));
    assert_eq!((&shared["exclusive_bytes"], &shared["ropes"][0]["id"]), (&json!(0), &intro["id"]));
}

#[test]
fn killing_the_client_and_the_server_in_the_middle_loses_and_doubles_nothing() {
    let mut server = Server::start();
    let (tree, mut ids) = (course(&server), BTreeMap::new());
    let mut interrupted = |server: &mut Server| {
        for kills_server in [false, true, false] {
            let mut client =
                Running(tree.command(server, &["--delete"]).stdout(Stdio::piped()).spawn().unwrap());
            let lines = lines_of(client.0.stdout.take().unwrap());
            // Other files are on their way when the first is done.
            let done = lines.iter().map(|text| line(&text)).find(|it| it.1.0 != "unchanged");
            if kills_server {
                server.kill();
            }
            drop(client);
            ids.extend(done.filter(|it| it.1.0 != "trashed"));
            if kills_server {
                server.restart();
            }
        }
        let last = tree.sync(server, &["--delete"]);
        std::mem::take(&mut ids).iter().for_each(|(path, (_, id))| assert_eq!(last[path].1, *id, "{path}"));
        tree.assert_is_exported(server);
        last
    };
    let first = interrupted(&mut server);
    let origins = change(&tree);
    let second = interrupted(&mut server);
    origins.iter().for_each(|(new, old)| assert_eq!(second[*new].1, first[*old].1, "{new}"));
    assert_eq!((server.ropes().len(), listed(&admin(&server), "trash", "title")), (9, vec!["Old".into()]));
}

#[test]
fn two_syncs_at_once_make_each_title_once() {
    let server = Server::start();
    let tree = course(&server);
    let [one, other] = std::thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(|| tree.sync(&server, &[]))).map(|it| it.join().unwrap())
    });
    assert!(one.values().map(|it| &it.1).eq(other.values().map(|it| &it.1)));
    assert_eq!(server.ropes().len(), 8);
    tree.assert_is_exported(&server);
}

#[test]
fn a_folder_that_has_vanished_deletes_nothing_and_one_that_is_gone_goes_to_the_trash_whole() {
    let server = Server::start();
    let tree = Tree(server.path("tree"));
    (0..).zip(["A/1.mp4", "A/2.mp4", "3.mp4"]).for_each(|(number, path)| tree.video(path, number));
    tree.sync(&server, &[]);
    fs::remove_dir_all(tree.0.join("A")).unwrap();
    assert_eq!(changed(&tree.sync(&server, &[])), ["missing A/1.mp4", "missing A/2.mp4"]);
    let arguments = ["sync", tree.0.to_str().unwrap(), "--into=Faculty/Courses", "--delete"];
    assert!(refusal(&server, &arguments).contains("2 of the 3 synced files are gone"));
    assert_eq!(server.ropes().len(), 3);

    tree.sync(&server, &["--delete", "--force"]);
    assert_eq!(listed(&admin(&server), "trash", "title"), ["A"]);
    fs::remove_file(tree.0.join("3.mp4")).unwrap();
    assert!(refusal(&server, &arguments).contains("is it mounted?"));
    assert_eq!(server.ropes().len(), 1);
}

#[test]
fn names_match_across_systems_links_lead_nowhere_and_failures_are_listed() {
    let server = Server::start();
    let (tree, outside) = (Tree(server.path("tree")), Tree(server.path("outside")));
    tree.video("Été/Café.mp4", 0);
    let first = tree.sync(&server, &[]);
    tree.rename("Été", "e\u{301}te\u{301}");
    tree.rename("e\u{301}te\u{301}/Café.mp4", "e\u{301}te\u{301}/CAFE\u{301}.MP4");
    assert!(
        tree.sync(&server, &["--delete"])
            .into_values()
            .eq([("unchanged".into(), first["Été/Café.mp4"].1.clone())])
    );

    outside.video("private.mp4", 1);
    symlink(&outside.0, tree.0.join("folder")).unwrap();
    symlink(outside.0.join("private.mp4"), tree.0.join("file.mp4")).unwrap();
    symlink(&tree.0, tree.0.join("loop")).unwrap();
    tree.write("cut.mp4", &fs::read(clip(2)).unwrap()[..3000]);
    tree.write("notes.pdf", "%PDF-1.4");
    ["a.mp4", "A.mp4"].iter().for_each(|path| tree.video(path, 3));
    let output = tree.command(&server, &[]).output().unwrap();
    let (lines, said) =
        (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
    assert_eq!(
        changed(&lines.lines().map(line).collect()),
        ["added A.mp4", "failed a.mp4", "failed cut.mp4"]
    );
    assert!(
        !output.status.success()
            && said.matches("link out of the folder").count() == 2
            && said.contains("notes.pdf: skipped"),
        "{said}"
    );

    let export = Tree(server.path("export"));
    export.write("A.mp4", "mine");
    symlink(&outside.0, export.0.join("Été")).unwrap();
    let said = refusal(&server, &["export", "Faculty/Courses", export.0.to_str().unwrap()]);
    assert!(said.contains("is not a folder") && said.contains("something else is there"), "{said}");
    assert_eq!((outside.contents().len(), fs::read(export.0.join("A.mp4")).unwrap()), (2, b"mine".into()));
}

#[test]
fn watching_waits_for_a_file_to_stop_growing() {
    let server = Server::start();
    let (tree, bytes) = (Tree(server.path("tree")), fs::read(clip(1)).unwrap());
    tree.video("first.mp4", 0);
    tree.write("growing.mp4", &bytes[..100]);
    let mut client = Running(
        tree.command(&server, &["--watch", "--delete", "--interval=1s"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let lines = lines_of(client.0.stdout.take().unwrap());
    // It grows for as long as the other file takes, which is at least two looks.
    let mut file = fs::File::options().append(true).open(tree.0.join("growing.mp4")).unwrap();
    let mut rest = bytes[100..].iter();
    let first = common::eventually("the first is added", || {
        std::io::Write::write_all(&mut file, &[*rest.next().unwrap()]).unwrap();
        lines.try_recv().ok()
    });
    assert_eq!((line(&first).0.as_str(), line(&first).1.0.as_str()), ("first.mp4", "added"));

    std::io::Write::write_all(&mut file, rest.as_slice()).unwrap();
    let next = || line(&lines.recv_timeout(PATIENCE).unwrap());
    assert_eq!(changed(&[next()].into()), ["added growing.mp4"]);
    tree.rename("first.mp4", "renamed.mp4");
    assert_eq!(next(), ("renamed.mp4".into(), ("moved".into(), line(&first).1.1)));
}
