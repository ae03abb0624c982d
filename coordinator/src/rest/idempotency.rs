//! `Idempotency-Key`. The state machine decides what is a repeat; this only makes its receipts.

use std::sync::Arc;
use std::task::ready;

use axum::Json;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use data_encoding::HEXLOWER;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::random_id;
use ropewalk_api::{Handover, Problem, ProblemKind, Role};
use ropewalk_rope::RopeId;
use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, PartialSchema};

use super::State;
use super::access::Access;
use super::extract::JsonBody;
use crate::Shared;
use crate::access::call;
use crate::access::receipts::{stored, was_made};
use crate::catalog::Command;
use crate::catalog::records::Receipt;
use crate::uploads::bounded;

const HEADER: &str = "Idempotency-Key";
const KEY_BYTES_MAX: usize = 255;

/// If the request has a key: its hash, and the hash of the request so far.
pub struct Retry(Option<(String, Sha256)>);

impl FromRequestParts<Arc<Shared>> for Retry {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let Some(key) = parts.headers.get(HEADER).cloned() else { return Ok(Self(None)) };
        if !(1..=KEY_BYTES_MAX).contains(&key.len()) {
            return Err(
                ProblemKind::BadRequest.because(format!("{HEADER} must have 1 to {KEY_BYTES_MAX} bytes"))
            );
        }
        // Each user has their own keys, or one could fetch or block the answer to another's request.
        let user = Access::from_request_parts(parts, shared).await?.user()?;
        let key = Sha256::new_with_prefix(user.0 + "\n").chain_update(key);
        let (path, query) = (parts.uri.path(), parts.uri.query().unwrap_or_default());
        let request = Sha256::new_with_prefix(format!("{} {path}?{query}\n", parts.method));
        Ok(Self(Some((HEXLOWER.encode(&key.finalize()), request))))
    }
}

impl IntoParams for Retry {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let header = ParameterBuilder::new().name(HEADER).parameter_in(ParameterIn::Header);
        let meaning =
            "Makes the call safe to repeat for 24 hours. The same key on another request gets a 422.";
        vec![header.description(Some(meaning)).schema(Some(String::schema())).build()]
    }
}

impl Retry {
    /// For a request whose body meant `body`, however its JSON was laid out.
    pub fn receipt(self, body: &impl Serialize) -> Option<Receipt> {
        let json = serde_json::to_vec(body).expect("a request is plain data");
        self.0.map(|(key_hash, request)| receipt(key_hash, request.chain_update(json)))
    }

    /// Whether a write has been made under this key, which may have been another.
    pub async fn is_used(&self, shared: &Shared) -> Result<bool, Problem> {
        let Some((key_hash, _)) = &self.0 else { return Ok(false) };
        Ok(stored(&shared.catalog, key_hash.clone()).await?.is_some())
    }

    /// For a request whose body is a stream. The future reads whatever was left of it.
    pub fn watch(
        self,
        body: ByteStream,
    ) -> (ByteStream, impl Future<Output = Result<Option<Receipt>, Problem>>) {
        let (body, watched) = match self.0 {
            None => (body, None),
            Some((key_hash, request)) => {
                let shared = Arc::new(Mutex::new((body.fuse(), request)));
                (hashing(shared.clone()), Some((key_hash, shared)))
            }
        };
        let finish = async move {
            let Some((key_hash, shared)) = watched else { return Ok(None) };
            let cut_off = Arc::default();
            let rest = bounded(hashing(shared.clone()), u64::MAX, Arc::clone(&cut_off));
            let _ = rest.try_for_each(async |_| Ok(())).await;
            let request = shared.lock().1.clone();
            cut_off.get().cloned().map_or(Ok(Some(receipt(key_hash, request))), Err)
        };
        (body, finish)
    }
}

fn hashing(shared: Arc<Mutex<(stream::Fuse<ByteStream>, Sha256)>>) -> ByteStream {
    let chunks = stream::poll_fn(move |context| {
        let (body, request) = &mut *shared.lock();
        let next = ready!(body.poll_next_unpin(context));
        if let Some(Ok(chunk)) = &next {
            request.update(chunk);
        }
        next.into()
    });
    chunks.boxed()
}

fn receipt(key_hash: String, request: Sha256) -> Receipt {
    Receipt { key_hash, request_hash: HEXLOWER.encode(&request.finalize()), at: Timestamp::now(), rope: None }
}

/// A layer for the removal of a coordinator and the handover of the lead. They are Raft's own
/// changes, so their receipts follow them rather than go with them.
pub async fn remember_order(
    shared: State,
    retry: Retry,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if retry.0.is_none() || request.uri().path().ends_with("/invitations") {
        return Ok(next.run(request).await);
    }
    let (parts, body) = request.into_parts();
    let mut handover = None;
    if parts.method == Method::POST {
        handover = Some(JsonBody::<Handover>::from_request(Request::new(body), &()).await?.0);
    }
    let receipt = retry.receipt(&handover);
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_some() {
        let leader = shared.catalog.members().await.into_iter().find(|member| member.role == Role::Leader);
        return match handover {
            None => Ok(StatusCode::NO_CONTENT.into_response()),
            Some(_) => {
                Ok(Json(leader.ok_or_else(|| ProblemKind::Unavailable.because("nobody leads"))?)
                    .into_response())
            }
        };
    }
    let response = next.run(Request::from_parts(parts, Json(handover).into_response().into_body())).await;
    if let Some(receipt) = receipt.filter(|_| response.status().is_success())
        && let Err(problem) = call::write(&shared.catalog, Command::Once { receipt, command: None }).await
    {
        tracing::warn!(%problem, "could not record an {HEADER}");
    }
    Ok(response)
}

/// Commits the `command` that is made of a new id and a new secret, and gives the id and the secret.
///
/// Both follow from a seed in the receipt and the cluster key, so a repeat gets them again even if only the
/// secret's hash is stored.
pub async fn issue<Made: Into<Command>>(
    shared: &Shared,
    receipt: Option<Receipt>,
    prefix: &str,
    command: impl FnOnce(String, &str) -> Result<Made, Problem>,
) -> Result<(String, String), Problem> {
    let derive = |seed: RopeId| {
        let text = HEXLOWER.encode(&shared.config.peer.derive_secret(seed.to_bytes()));
        (text[48..].to_owned(), format!("{prefix}_{}", &text[..48]))
    };
    let seed = random_id();
    let (receipt, (id, secret)) = (receipt.map(|it| Receipt { rope: Some(seed), ..it }), derive(seed));
    let command: Command = command(id, &secret)?.into();
    call::write(&shared.catalog, command.once(receipt.clone())).await?;
    Ok(derive(was_made(&shared.catalog, receipt.as_ref()).await?.and_then(|it| it.rope).unwrap_or(seed)))
}

/// Commits a removal. A repeat succeeds, although `command` would no longer find what to remove.
pub async fn remove(
    shared: &Shared,
    retry: Retry,
    command: impl Future<Output = Result<impl Into<Command>, Problem>>,
) -> Result<StatusCode, Problem> {
    let receipt = retry.receipt(&());
    match command.await {
        Ok(command) => call::write(&shared.catalog, command.into().once(receipt)).await?,
        Err(refusal) => drop(was_made(&shared.catalog, receipt.as_ref()).await?.ok_or(refusal)?),
    }
    Ok(StatusCode::NO_CONTENT)
}
