//! A Prometheus on loopback, with the configuration and rules that are shipped.

use std::fs::{self, File};
use std::net::TcpListener;
use std::process::Child;
use std::time::{SystemTime, UNIX_EPOCH};

use reqwest::Url;
use reqwest::blocking::Client;
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{Server, clean_command, json, until};
use crate::{files, repository};

/// Dropping it kills it, and shows its log if the test has failed.
pub struct Prometheus {
    url: String,
    http: Client,
    child: Child,
    folder: TempDir,
}

impl Prometheus {
    /// It is told of `member` alone, and does every second what it would do less often.
    pub fn start(member: &Server) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let mut config = fs::read_to_string(repository().join("ops/prometheus/prometheus.yml")).unwrap();
        for (shipped, own) in [("127.0.0.1:8080", member.address()), ("interval: 15s", "interval: 1s")] {
            assert!(config.contains(shipped), "the configuration has no {shipped}");
            config = config.replace(shipped, own);
        }
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        for rules in files("ops/prometheus", ".rules.yml") {
            fs::copy(&rules, folder.path().join(rules.file_name().unwrap())).unwrap();
        }
        // Older releases don't say which port they took for port 0.
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let child = clean_command("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address={address}"))
            .current_dir(folder.path())
            .stderr(File::create(folder.path().join("log")).unwrap())
            .spawn()
            .expect("Prometheus is installed, as by `ops/setup.sh test`");
        let mut this = Self { url: format!("http://{address}"), http: member.http.clone(), child, folder };
        until("Prometheus is ready", || {
            assert_eq!(this.child.try_wait().unwrap(), None, "Prometheus has exited");
            this.http.get(format!("{}/-/ready", this.url)).send().is_ok_and(|it| it.status() == 200)
        });
        this
    }

    /// The series that an expression gives now.
    pub fn query(&self, expression: &str) -> Vec<Value> {
        list(&self.call("query", &[("query", expression)])["result"])
    }

    /// The series that it gives over the last minute, as Grafana asks for them.
    pub fn query_range(&self, expression: &str) -> Vec<Value> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let (start, end) = ((now - 60).to_string(), now.to_string());
        let parameters = [("query", expression), ("start", &start), ("end", &end), ("step", "1")];
        list(&self.call("query_range", &parameters)["result"])
    }

    /// Every rule that it has loaded, with its health and its alerts.
    pub fn rules(&self) -> Vec<Value> {
        list(&self.call("rules", &[])["groups"]).iter().flat_map(|group| list(&group["rules"])).collect()
    }

    /// The labels of the pending alerts of one name.
    pub fn pending(&self, name: &str) -> Vec<Value> {
        let rule = self.rules().into_iter().find(|rule| rule["name"] == name).unwrap();
        let alerts = list(&rule["alerts"]).into_iter().filter(|alert| alert["state"] == "pending");
        alerts.map(|alert| alert["labels"].clone()).collect()
    }

    fn call(&self, path: &str, parameters: &[(&str, &str)]) -> Value {
        let url = Url::parse_with_params(&format!("{}/api/v1/{path}", self.url), parameters).unwrap();
        json::<Value>(self.http.get(url).send().unwrap(), 200)["data"].take()
    }
}

pub fn list(value: &Value) -> Vec<Value> {
    value.as_array().cloned().unwrap_or_default()
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
            eprintln!("The log of Prometheus:\n{log}");
        }
    }
}
