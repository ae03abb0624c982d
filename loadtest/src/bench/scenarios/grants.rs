//! What grants and viewing records cost: in the rate at which sessions open, and in the catalog's size.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use data_encoding::BASE64URL_NOPAD;
use hmac::{Hmac, Mac};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::hot::with_hot_title;
use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::{Ropewalk, id_of};
use crate::viewers::percentile;

const NAME: &str = "grants";
/// Each viewer plays each title once, so that every play makes a record of its own.
const VIEWERS: usize = 10_000;
const TITLES: usize = 100;
/// The two loads take turns, so that a change in the machine's speed meets both.
const ROUNDS: usize = 7;
const ROUND_S: usize = 10;
/// A little more than a node waits between its batches.
const WRITE_WAIT: Duration = Duration::from_secs(6);
const ENDED: &str =
    r#"ropewalk_http_requests_total{method="POST",route="/api/v1/sessions/{id}/watched",status="204"}"#;

/// Opens sessions, and ends each with a report of two stretches. Play number n is viewer n's, of title n / VIEWERS.
const SCRIPT: &str = r#"
local bearers, bodies, opened, number = {}, {}, {}, FIRST
for bearer in ("BEARERS"):gmatch("%S+") do bearers[#bearers + 1] = {Authorization = "Bearer " .. bearer} end
for rope in ("ROPES"):gmatch("%S+") do bodies[#bodies + 1] = '{"rope":"' .. rope .. '"}' end
function request()
  local path = table.remove(opened)
  if path then
    local stop = math.random(1000, 9000) / 1000
    return wrk.format("POST", path .. "/watched", {}, '{"ends":true,"ranges_s":[[0,' .. stop .. '],[12,' .. 12 + stop .. ']]}')
  end
  number = number + 1
  local bearer = bearers[number * 7919 % VIEWERS + 1] or {}
  return wrk.format("POST", "/api/v1/sessions", bearer, bodies[math.floor(number / VIEWERS) % #bodies + 1])
end
function response(status, headers)
  if status == 201 then opened[#opened + 1] = headers["location"] end
end
"#;

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let measure = async |server: &Ropewalk, id: &str, _: &Path| {
        let (viewers, catalog) = (bench.scale.count(VIEWERS), library.data_dir().join("catalog"));
        let course = id_of(&server.call(Method::POST, "collections", json!({"name": NAME})).await?)?;
        let (mut private, mut public) = (Vec::new(), Vec::new());
        // A few more, for the plays that the last round makes beyond the million.
        for _ in 0..bench.scale.count(TITLES) + 10 {
            for (ropes, patch) in [
                (&mut private, json!({"collection": course, "public": false})),
                (&mut public, json!({"public": true})),
            ] {
                let clip = server.edit(id, &json!({"op": "substring", "start_s": 0, "end_s": 24})).await?;
                ropes.push(id_of(&server.call(Method::PATCH, &format!("ropes/{clip}"), patch).await?)?);
            }
        }
        let key = server.call(Method::POST, "signing-keys", json!({"name": NAME})).await?;
        let grants = (0..viewers).map(|viewer| sign(&key, viewer, &course)).collect::<Result<Vec<_>>>()?;

        let (before_bytes, mut failed) = (size_bytes(&catalog)?, 0.0);
        // Gives the sessions that were played, and how many a second.
        let mut round = async |has_grants: bool, first: usize| {
            server.change_settings(&json!({"viewing_records": has_grants})).await?;
            let (bearers, ropes) = if has_grants { (&grants[..], &private) } else { (&[][..], &public) };
            let script = SCRIPT.replace("FIRST", &first.to_string()).replace("VIEWERS", &viewers.to_string());
            let script = script.replace("ROPES", &ropes.join(" ")).replace("BEARERS", &bearers.join(" "));
            let before = server.metric(ENDED).await.unwrap_or(0.0);
            let totals = bench.wrk(&server.origin(), &script, bench.scale.count(ROUND_S)).await?;
            let ended = server.metric(ENDED).await? - before;
            failed += totals.failed;
            anyhow::Ok((ended as usize, ended / totals.seconds))
        };
        let (mut played, mut rates) = (0, Vec::new());
        for _ in 0..ROUNDS {
            let (count, with) = round(true, played).await?;
            sleep(WRITE_WAIT).await;
            let (_, without) = round(false, played).await?;
            sleep(WRITE_WAIT).await;
            played += count;
            rates.push((with, without));
        }
        let (wanted, began) = (viewers * bench.scale.count(TITLES), Instant::now());
        while played < wanted {
            ensure!(
                began.elapsed() < Duration::from_secs(1800),
                "only {played} plays were made in half an hour"
            );
            played += round(true, played).await?.0;
        }
        sleep(2 * WRITE_WAIT).await;

        let median = |of: fn(&(f64, f64)) -> f64| percentile(&Vec::from_iter(rates.iter().map(of)), 0.5);
        bench.note(NAME, "sessions a second, with grants and records", median(|it| it.0));
        bench.note(NAME, "sessions a second, without", median(|it| it.1));
        bench.check(NAME, "with over without", median(|it| it.0 / it.1), AtLeast(0.9));
        bench.check(NAME, "failed requests", failed, AtMost(0.0));
        let asked = Instant::now();
        let viewing = server.call(Method::GET, &format!("collections/{course}/viewing"), Value::Null).await?;
        bench.note(NAME, "adding up the collection's records (s)", asked.elapsed().as_secs_f64());
        let recorded = viewing["plays"].as_f64().context("the answer has no plays")?;
        bench.note(NAME, "plays recorded", recorded);
        bench.check(NAME, "plays missing", (played as f64 - recorded).max(0.0), AtMost(0.0));
        let growth_bytes = size_bytes(&catalog)?.saturating_sub(before_bytes) as f64;
        bench.check(
            NAME,
            "the catalog's growth for a million plays (MB)",
            growth_bytes / recorded,
            AtMost(200.0),
        );
        Ok(())
    };
    with_hot_title(bench, library, NAME, measure, async |_, _| Ok(())).await
}

fn sign(key: &Value, viewer: usize, collection: &str) -> Result<String> {
    let exp = std::time::SystemTime::UNIX_EPOCH.elapsed()?.as_secs() + 7200;
    let claims =
        json!({"sub": format!("student-{viewer:06}@campus.example"), "exp": exp, "collection": collection});
    let parts = [json!({"alg": "HS256", "typ": "JWT", "kid": key["id"]}), claims];
    let message = parts.map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes())).join(".");
    let secret = key["secret"].as_str().context("the answer is not a signing key")?;
    let signature =
        Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())?.chain_update(&message).finalize();
    Ok(format!("{message}.{}", BASE64URL_NOPAD.encode(&signature.into_bytes())))
}

/// Its log and its tables. A file may be compacted away meanwhile.
fn size_bytes(catalog: &Path) -> Result<u64> {
    Ok(fs::read_dir(catalog)?.flatten().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum())
}
