//! What a tenfold library of collections and subtitles costs pages, searches, grants and a sync.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, ensure};
use fastrand::Rng;
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::bench::Bench;
use crate::bench::library::{Library, Title};
use crate::bench::results::Target::AtMost;
use crate::bench::ropewalk::{Ropewalk, id_of};
use crate::titles::{Bitrate, Moov};
use crate::viewers::percentile;

const NAME: &str = "collections";
const FACULTIES: [usize; 2] = [1, 10];
const COURSES_PER_FACULTY: usize = 500;
const TITLES_PER_COURSE: usize = 20;
/// One title in so many has subtitles.
const SUBTITLED: usize = 100;
const CUES_PER_TITLE: usize = 1000;
const CUE_WORDS: usize = 8;
const VOCABULARY: f64 = 20_000.0;
const CALLS_AT_ONCE: usize = 32;
const SAMPLES: usize = 200;
const PAGE: usize = 20;
/// It may play the first faculty, and nothing else.
const STUDENT: &str = "student";
const CALLS: [&str; 8] = [
    "a page of a course",
    "a page of a faculty's courses",
    "a page of the newest titles",
    "search for one title",
    "search for a course's name",
    "search for a word in most subtitles",
    "search for two words in one cue",
    "opening and closing a session",
];

/// Every title is a copy of one upload, and every file in `folder` a link to `source`.
struct Campus {
    source: PathBuf,
    /// The first faculty, as a synced folder.
    folder: PathBuf,
    courses_per_faculty: usize,
    faculties: Vec<String>,
    courses: Vec<String>,
    ropes: Vec<String>,
}

/// Letters only, since search takes digits as a word of their own. None is the start of another.
fn word(number: usize) -> String {
    (0..4).map(|place| char::from(b'a' + (number / 26_usize.pow(place) % 26) as u8)).collect()
}

/// As in speech, a word's frequency falls with its rank. The last of each cue is that title's own.
fn subtitles(title: usize) -> String {
    let mut rng = Rng::with_seed(title as u64);
    let time = |cue: usize| format!("00:00:{:02},{:03}", cue / 100, cue % 100 * 10);
    let cue = |cue| {
        let words = Vec::from_iter((1..CUE_WORDS).map(|_| word(VOCABULARY.powf(rng.f64()) as usize)));
        format!("1\n{} --> {}\nw{} s{}\n\n", time(cue), time(cue + 1), words.join(" w"), word(title))
    };
    (0..CUES_PER_TITLE).map(cue).collect()
}

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let mut campus = Campus {
        source: bench.work_dir.scratch().join("short.mp4"),
        folder: bench.work_dir.scratch().join("faculty"),
        courses_per_faculty: bench.scale.count(COURSES_PER_FACULTY),
        faculties: Vec::new(),
        courses: Vec::new(),
        ropes: Vec::new(),
    };
    bench.clip.write_title(&campus.source, Bitrate::Constant { mbit: 1.0 }, 10, Moov::First).await?;
    let mut medians_s = Vec::new();
    for faculties in FACULTIES {
        eprintln!("{NAME}: filling it to {} courses", faculties * campus.courses_per_faculty);
        let fill = async |server: &Ropewalk| campus.fill(server, faculties).await;
        bench.with_ropewalk(library, "collections-fill", bench.options.memory, fill).await?;
        let measure = async |server: &Ropewalk| {
            let (student, samples) = (server.as_user(STUDENT).await?, bench.scale.count(SAMPLES));
            Ok([campus.time_calls(server, samples).await?, campus.time_calls(&student, samples).await?])
        };
        medians_s.push(bench.with_ropewalk_on_one_core(library, NAME, measure).await?);
    }
    for (who, caller) in ["admin", STUDENT].into_iter().enumerate() {
        for (call, (small_s, large_s)) in CALLS.iter().zip(medians_s[0][who].iter().zip(&medians_s[1][who])) {
            bench.check(NAME, &format!("{call}, {caller}, large (ms)"), 1e3 * large_s, AtMost(50.0));
            bench.check(NAME, &format!("{call}, {caller}, large over small"), large_s / small_s, AtMost(2.0));
        }
    }
    let change = async |server: &Ropewalk| {
        campus.time_sync(bench, server)?;
        campus.time_changes(bench, server, &library.data_dir().join("catalog")).await
    };
    bench.with_ropewalk_on_one_core(library, "collections-changes", change).await?;
    fs::remove_dir_all(&campus.folder)?;
    library.empty()
}

impl Campus {
    async fn fill(&mut self, server: &Ropewalk, faculties: usize) -> Result<()> {
        let post = async |path: &str, body| id_of(&server.call(Method::POST, path, body).await?);
        while self.faculties.len() < faculties {
            let name = format!("f{}", word(self.faculties.len()));
            self.faculties.push(post("collections", json!({"name": name})).await?);
        }
        if self.courses.is_empty() {
            server.call(Method::POST, "users", json!({"name": STUDENT, "role": "viewer"})).await?;
            let access = format!("collections/{}/access", self.faculties[0]);
            server.call(Method::PATCH, &access, json!({"users": {STUDENT: "play"}})).await?;
        }
        for number in self.courses.len()..faculties * self.courses_per_faculty {
            let parent = &self.faculties[number / self.courses_per_faculty];
            self.courses.push(
                post("collections", json!({"name": format!("c{}", word(number)), "parent": parent})).await?,
            );
        }

        let first = server.upload_with(&self.source, &[("keep_original", "true")], |_| {}).await?;
        let sha256 =
            server.call(Method::GET, &format!("ropes/{first}"), Value::Null).await?["original"]["sha256"]
                .take();
        let modified_ms =
            fs::metadata(&self.source)?.modified()?.duration_since(UNIX_EPOCH)?.as_millis() as u64;
        let add = async |number: usize| {
            let (course, title) = (number / TITLES_PER_COURSE, format!("t{}", word(number)));
            let source = json!({"filename": format!("{title}.mp4"), "modified_ms": modified_ms});
            let copy = json!({"title": title, "sha256": sha256, "collection": self.courses[course], "source": source});
            let id = post(&format!("ropes/{first}/copies"), copy).await?;
            if number.is_multiple_of(SUBTITLED) {
                post(&format!("ropes/{id}/subtitles"), subtitles(number).into()).await?;
            }
            if course < self.courses_per_faculty {
                let folder = self.folder.join(format!("c{}", word(course)));
                fs::create_dir_all(&folder)?;
                fs::hard_link(&self.source, folder.join(format!("{title}.mp4")))?;
            }
            anyhow::Ok(id)
        };
        let numbers = self.ropes.len()..self.courses.len() * TITLES_PER_COURSE;
        let made: Vec<_> = stream::iter(numbers).map(add).buffered(CALLS_AT_ONCE).try_collect().await?;
        self.ropes.extend(made);

        let began = Instant::now();
        while server.call(Method::GET, "search?q=", Value::Null).await?["indexing"] == true {
            ensure!(began.elapsed().as_secs() < 600, "the subtitles were not indexed within ten minutes");
            sleep(Duration::from_millis(200)).await;
        }
        Ok(())
    }

    /// The median time of each of [`CALLS`], about titles of the first faculty picked at random.
    async fn time_calls(&self, server: &Ropewalk, samples: usize) -> Result<Vec<f64>> {
        let (mut rng, mut times_s) = (Rng::with_seed(1), vec![Vec::new(); CALLS.len()]);
        for _ in 0..samples {
            let number = rng.usize(..self.courses_per_faculty * TITLES_PER_COURSE);
            let (course, subtitled) = (number / TITLES_PER_COURSE, number - number % SUBTITLED);
            let paths = [
                format!("ropes?collection={}&", self.courses[course]),
                format!("collections?parent={}&", self.faculties[0]),
                "ropes?".into(),
                format!("search?q=t{}&", word(number)),
                format!("search?q=c{}&", word(course)),
                format!("search?q=w{}&", word(rng.usize(1..100))),
                format!("search?q=w{}+s{}&", word(rng.usize(1..10)), word(subtitled)),
            ];
            for (call, times_s) in times_s.iter_mut().enumerate() {
                let began = Instant::now();
                if let Some(path) = paths.get(call) {
                    let page = server.call(Method::GET, &format!("{path}limit={PAGE}"), Value::Null).await?;
                    ensure!(!page["items"][0].is_null(), "{path} finds nothing");
                } else {
                    let probe = server.probe(&Title { id: self.ropes[number].clone(), mbit: 1.0 }).await?;
                    ensure!(probe.admitted, "an idle server refused a session");
                }
                times_s.push(began.elapsed().as_secs_f64());
            }
        }
        Ok(times_s.iter().filter_map(|times_s| percentile(times_s, 0.5)).collect())
    }

    fn time_sync(&self, bench: &Bench, server: &Ropewalk) -> Result<()> {
        let mut command = Command::new(bench.server_program()?);
        server.aim(command.arg("sync").arg(&self.folder).args(["--json", "--into", &self.faculties[0]]));
        let (began, output) = (Instant::now(), command.output()?);
        let took_s = began.elapsed().as_secs_f64();
        let count = String::from_utf8_lossy(&output.stdout).matches(r#""unchanged""#).count();
        let expected = self.courses_per_faculty * TITLES_PER_COURSE;
        ensure!(count == expected, "the sync said {}", String::from_utf8_lossy(&output.stderr));
        bench.check(NAME, &format!("a sync of {count} unchanged files (s)"), took_s, AtMost(10.0));
        Ok(())
    }

    /// Each change is to a whole faculty. What it writes is the growth of RocksDB's write-ahead log.
    async fn time_changes(&self, bench: &Bench, server: &Ropewalk, catalog: &Path) -> Result<()> {
        let logged_bytes = || -> Result<f64> {
            let logs = fs::read_dir(catalog)?
                .flatten()
                .filter(|it| it.path().extension().is_some_and(|it| it == "log"));
            logs.map(|log| Ok(log.metadata()?.len() as f64)).sum()
        };
        let faculty = format!("collections/{}", self.faculties[1]);
        for (what, path, body) in [
            ("granting a faculty", format!("{faculty}/access"), json!({"users": {STUDENT: "play"}})),
            ("moving a faculty", faculty, json!({"parent": self.faculties[2]})),
        ] {
            let entries = || server.metric("ropewalk_raft_commit_index");
            let (entries_before, bytes_before, began) = (entries().await?, logged_bytes()?, Instant::now());
            server.call(Method::PATCH, &path, body).await?;
            bench.check(NAME, &format!("{what} (ms)"), 1e3 * began.elapsed().as_secs_f64(), AtMost(50.0));
            let written_bytes = logged_bytes()? - bytes_before;
            ensure!(written_bytes > 0.0, "the catalog's log did not grow, so {what} cannot be measured");
            bench.check(NAME, &format!("{what}: bytes written"), written_bytes, AtMost(10_000.0));
            bench.check(
                NAME,
                &format!("{what}: Raft entries"),
                entries().await? - entries_before,
                AtMost(1.0),
            );
        }
        Ok(())
    }
}
