//! What another site builds on, against the real binary. `web/e2e` has the browser and the real peers.

#[allow(dead_code, reason = "the tests of access use the rest")]
#[path = "../access/cast.rs"]
mod cast;
#[path = "../common/mod.rs"]
mod common;
mod embedding;
mod events;
mod grants;
mod receiver;
mod uploads;
mod viewing;

use data_encoding::BASE64URL_NOPAD;
use hmac::{Hmac, Mac};
use serde_json::{Value, json};

use cast::{Caller, Proof, nobody};
use common::Server;

/// An HS256 signing key.
struct Key {
    id: String,
    secret: String,
}

fn now_s() -> i64 {
    jiff::Timestamp::now().as_second()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text")).into()
}

impl Key {
    fn of(owner: &Caller<'_>) -> Self {
        let made = owner.expect(201, "POST /api/v1/signing-keys", json!({"name": "site"}));
        Self { id: text(&made["id"]), secret: text(&made["secret"]) }
    }

    /// By default it is `ada`'s, for an hour.
    fn sign(&self, claims: Value) -> String {
        self.sign_as("HS256", claims)
    }

    fn sign_as(&self, algorithm: &str, claims: Value) -> String {
        let mut all = json!({"sub": "ada", "exp": now_s() + 3600});
        all.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
        let parts = [json!({"alg": algorithm, "kid": self.id}), all];
        let message = parts.map(|it| BASE64URL_NOPAD.encode(it.to_string().as_bytes())).join(".");
        let signer = Hmac::<sha2::Sha256>::new_from_slice(self.secret.as_bytes()).unwrap();
        format!(
            "{message}.{}",
            BASE64URL_NOPAD.encode(&signer.chain_update(&message).finalize().into_bytes())
        )
    }

    fn holder<'a>(&self, server: &'a Server, claims: Value) -> Caller<'a> {
        nobody(server).with(Proof::Token(self.sign(claims)))
    }
}

fn add_collection(owner: &Caller<'_>, collection: Value) -> String {
    text(&owner.expect(201, "POST /api/v1/collections", collection)["id"])
}

#[track_caller]
fn run(server: &Server, arguments: &[&str]) -> String {
    let output = server.client(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
