//! The audit log: the layer that feeds it, and the route that shows it.

use axum::Json;
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use ropewalk_api::access::{AuditEntry, AuditOptions, AuditPage};
use ropewalk_api::{PageOptions, Problem};

use super::SESSIONS_PATH;
use crate::access::call::Call;
use crate::catalog::Command;
use crate::catalog::access::keys;
use crate::rest::State;
use crate::rest::extract::QueryString;
use crate::rest::paging::{Paging, bad_cursor, cursor};

const PATH_CHARS_MAX: usize = 200;
/// How many entries one page looks at for those that a filter selects.
const EXAMINED_MAX: usize = 10_000;

/// Notes every call that may change something. The catalog commits the note with the call's change;
/// after a call that succeeds without such a write, the note is committed alone.
pub async fn record_changes(shared: State, request: Request, next: Next) -> Response {
    let (method, path) = (request.method(), request.uri().path());
    let call = if method.is_safe() {
        Call::default()
    } else {
        let rope = path.strip_prefix("/api/v1/ropes/").and_then(|rest| rest.split('/').next()?.parse().ok());
        let is_chunk = path.starts_with("/api/v1/uploads/") && method != "DELETE";
        let line = format!("{method} {path:.PATH_CHARS_MAX$}");
        Call::writing(line, rope, is_chunk || path.starts_with(SESSIONS_PATH))
    };
    let (response, note) = call.run(next.run(request)).await;
    if let Some(note) = note.filter(|_| response.status().is_success()) {
        let (user, call) = (note.user.clone(), note.call.clone());
        if let Err(problem) = shared.catalog.write(Command::Noted { note, command: None }, None).await {
            tracing::warn!(%problem, user = user.name(), ?call, "could not put a call in the audit log");
        }
    }
    response
}

/// List who changed what, newest first
#[utoipa::path(get, path = "/api/v1/audit", tag = "access", params(AuditOptions, PageOptions),
    responses((status = 200, description = "One page", body = AuditPage)))]
pub async fn list_audit_entries(
    shared: State,
    QueryString(filter): QueryString<AuditOptions>,
    paging: Paging,
) -> Result<Json<AuditPage>, Problem> {
    let number = |place: Vec<u8>| place.try_into().map(u64::from_be_bytes).map_err(|_| bad_cursor());
    let (limit, mut last) = (paging.limit, paging.after.map(number).transpose()?);
    let selects = move |entry: &AuditEntry| {
        filter.user.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(&entry.user))
            && filter.rope.is_none_or(|rope| entry.rope == Some(rope))
    };
    let page = shared.catalog.read(move |view| {
        let (mut items, mut examined) = (Vec::new(), 0);
        loop {
            let entries = view.scan(&keys::audit_entries(), last.map(keys::audit_entry), limit.max(100))?;
            if entries.is_empty() {
                return Ok(AuditPage { items, next: None });
            }
            for entry in entries {
                if items.len() == limit || examined == EXAMINED_MAX {
                    return Ok(AuditPage { items, next: last.map(|last| cursor(&last.to_be_bytes())) });
                }
                (last, examined) = (Some(entry.number), examined + 1);
                items.extend(Some(entry).filter(&selects));
            }
        }
    });
    page.await.map(Json)
}
