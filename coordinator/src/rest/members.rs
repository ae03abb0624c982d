//! Inviting and removing coordinators, and handing over the lead.

use std::sync::Arc;

use axum::http::{StatusCode, Uri};
use axum::routing::{delete, post};
use axum::{Json, Router};
use ropewalk_api::{CoordinatorStatus, Handover, Invitation, Problem, Role};

use super::State;
use super::extract::{JsonBody, Segment};
use crate::Shared;
use crate::catalog::members::show_id;
use crate::catalog::problem;
use crate::consensus::{Order, Refusal};

/// All of them need the admin's token.
pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/cluster/invitations", post(invite))
        .route("/api/v1/cluster/coordinators/{id}", delete(remove_coordinator))
        .route("/api/v1/cluster/leader", post(hand_over))
}

/// Get the command that joins another machine to the cluster
#[utoipa::path(post, path = "/api/v1/cluster/invitations", tag = "operation",
    responses((status = 200, description = "The command, which holds the cluster key", body = Invitation)))]
pub async fn invite(shared: State) -> Result<Json<Invitation>, Problem> {
    let membership = &shared.catalog.network()?.membership;
    let members = shared.catalog.members().await.len();
    Ok(Json(Invitation { command: join_command(&membership.cluster_key, &membership.url, members) }))
}

/// Remove a coordinator for good
#[utoipa::path(delete, path = "/api/v1/cluster/coordinators/{id}", tag = "operation",
    params(("id" = String, Path, description = "The coordinator's id")),
    responses((status = 204, description = "It is removed"), (status = 404, description = "There is no such coordinator"),
        (status = 409, description = "The others would have no quorum")))]
pub async fn remove_coordinator(shared: State, id: Segment) -> Result<StatusCode, Problem> {
    shared.catalog.network()?.order(Order::Remove(parse_id(&id.0)?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Hand the lead to another coordinator
#[utoipa::path(post, path = "/api/v1/cluster/leader", tag = "operation", request_body = Handover,
    responses((status = 200, description = "The new leader", body = CoordinatorStatus),
        (status = 404, description = "There is no such coordinator"),
        (status = 409, description = "It has no vote, does not answer or is behind")))]
pub async fn hand_over(
    shared: State,
    JsonBody(handover): JsonBody<Handover>,
) -> Result<Json<CoordinatorStatus>, Problem> {
    let wanted = handover.coordinator.as_deref().map(parse_id).transpose()?;
    let id = show_id(shared.catalog.network()?.hand_over(wanted).await?);
    let leader = shared.catalog.members().await.into_iter().find(|member| member.id == id);
    let leader = leader.ok_or_else(|| problem(Refusal::Unknown.into()))?;
    Ok(Json(CoordinatorStatus { role: Role::Leader, ..leader }))
}

fn parse_id(text: &str) -> Result<u64, Problem> {
    u64::from_str_radix(text, 16).map_err(|_| problem(Refusal::Unknown.into()))
}

/// A cluster on loopback can only grow on its own machine, where each member needs its own port.
fn join_command(key: &str, url: &str, members: usize) -> String {
    let uri = url.parse::<Uri>().unwrap_or_default();
    let (host, port) = (uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(8080));
    // A member without a certificate would be called in plain HTTP.
    let tls = if url.starts_with("https:") { " --tls-cert cert.pem --tls-key key.pem" } else { "" };
    let place = if ropewalk_api::peer::is_loopback(url) {
        let listen = format!("{host}:{}", port.checked_add(members as u16).unwrap_or(8081));
        format!("--data ./data-{} --listen {}", members + 1, quoted(&listen))
    } else {
        let any = if host.starts_with('[') { "[::]" } else { "0.0.0.0" };
        format!("--data ./data --listen {}", quoted(&format!("{any}:{port}")))
    };
    format!("ROPEWALK_CLUSTER_KEY={} ropewalk serve {place}{tls} --join {}", quoted(key), quoted(url))
}

/// One word of a POSIX shell.
fn quoted(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:/".contains(c)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invitation_suits_the_network_and_survives_a_shell() {
        assert!(join_command("k", "https://10.0.0.1:8443", 1).contains(" --tls-cert "));
        assert_eq!(
            join_command("it's $ecret", "http://10.0.0.1:9000", 1),
            r"ROPEWALK_CLUSTER_KEY='it'\''s $ecret' ropewalk serve --data ./data --listen 0.0.0.0:9000 --join http://10.0.0.1:9000"
        );
        assert_eq!(
            join_command("k", "http://[::1]:8080", 2),
            "ROPEWALK_CLUSTER_KEY=k ropewalk serve --data ./data-3 --listen '[::1]:8082' --join 'http://[::1]:8080'"
        );
    }
}
