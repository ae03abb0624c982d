//! A private certificate authority, made with openssl as the manual does it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use reqwest::blocking::{Client, ClientBuilder};
use tempfile::TempDir;

use crate::common::{PATIENCE, Server};

pub struct Authority(TempDir);

impl Authority {
    pub fn new() -> Self {
        let authority = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        authority.make("ca", "-addext subjectAltName=IP:127.0.0.1");
        authority
    }

    /// `ca.pem` is the authority's own certificate.
    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes `NAME.pem` and `NAME.key`, for 127.0.0.1.
    pub fn issue(&self, name: &str) {
        let own = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        self.make(name, &format!("{own} -CA ca.pem -CAkey ca.key"));
    }

    fn make(&self, name: &str, more: &str) {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2 \
             -subj /CN={name} -out {name}.pem -keyout {name}.key {more}"
        );
        let output =
            Command::new("openssl").args(arguments.split(' ')).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    /// One that trusts this authority alone.
    pub fn client(&self) -> ClientBuilder {
        ropewalk_api::http::install_tls_provider();
        let root = reqwest::Certificate::from_pem(&fs::read(self.file("ca.pem")).unwrap()).unwrap();
        let client = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        client.timeout(PATIENCE).tls_certs_only([root])
    }

    /// Gives an unstarted server a certificate, in `NAME.pem`, and a client that trusts it.
    pub fn secure(&self, mut server: Server, name: &str) -> Server {
        self.issue(name);
        for (flag, file) in
            [("cert", format!("{name}.pem")), ("key", format!("{name}.key")), ("ca", "ca.pem".into())]
        {
            server.flags.push(format!("--tls-{flag}={}", self.file(&file).display()));
        }
        server.http = self.client().pool_max_idle_per_host(0).build().unwrap();
        server
    }
}
