//! Channels, and the pushes that were refused.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::http::{StatusCode, Uri, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use ropewalk_api::access::UserId;
use ropewalk_api::channels::{self as api, ChannelChange, ChannelPage, ChannelState, OnAir, RefusedPushPage};
use ropewalk_api::recordings::RecordingState;
use ropewalk_api::{Origin, Problem, ProblemKind};
use ropewalk_rope::ChannelId;
use utoipa::OpenApi;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::idempotency::{self, Retry};
use super::library::collections::{check_destination, path_of};
use super::sessions::base_url;
use crate::access::receipts::was_made;
use crate::access::{Right, call};
use crate::catalog::access::keys;
use crate::catalog::channels::{self, Channel, Command};
use crate::catalog::records::Receipt;
use crate::channels::{check_rights, settings};
use crate::{Shared, recordings};

#[derive(OpenApi)]
#[openapi(
    paths(list_channels, add_channel, get_channel, update_channel, remove_channel, change_key, get_on_air, list_refused_pushes),
    tags((name = "channels", description = "Standing addresses for encoders")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/channels", get(list_channels).post(add_channel))
        .route("/api/v1/channels/{id}", get(get_channel).patch(update_channel).delete(remove_channel))
        .route("/api/v1/channels/{id}/key", post(change_key))
        .route("/api/v1/channels/{id}/live", get(get_on_air))
        .route("/api/v1/refused-pushes", get(list_refused_pushes))
}

/// Where encoders are told to send RTMP.
#[derive(Debug, Clone, Default)]
pub struct RtmpAddress {
    /// With a scheme and no path, if the operator has given one.
    pub url: Option<String>,
    /// The socket of this process, if it takes RTMP.
    pub listen: Option<SocketAddr>,
    /// Whether that takes RTMPS too.
    pub has_tls: bool,
}

type Body = Result<JsonBody<ChannelChange>, Problem>;

/// List channels
///
/// An admin sees everyone's, and an editor their own.
#[utoipa::path(get, path = "/api/v1/channels", tag = "channels",
    responses((status = 200, description = "All of them", body = ChannelPage)))]
async fn list_channels(shared: State, access: Access, origin: Origin) -> Result<Json<ChannelPage>, Problem> {
    access.editor()?;
    let mut found = shared.catalog.read(|view| view.channels()).await?;
    found.retain(|channel| access.stands_for(&channel.owner));
    found.sort_by_cached_key(|channel| channel.settings.name.to_lowercase());
    Ok(Json(ChannelPage { items: describe(&shared, &access, &origin, found).await?, next: None }))
}

/// Add a channel
///
/// Each push to it becomes a title. It reserves nothing until then, unless `reserve` says so.
#[utoipa::path(post, path = "/api/v1/channels", tag = "channels", params(Retry), request_body = ChannelChange,
    responses((status = 201, description = "The channel", body = api::Channel),
        (status = 404, description = "No such collection or owner"),
        (status = 409, description = "There are too many, or its owner could not record into its collection")))]
async fn add_channel(
    shared: State,
    access: Access,
    origin: Origin,
    retry: Retry,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (mut channel, JsonBody(change)) = (settings::new_channel(access.editor()?)?, body?);
    let (mut id, receipt) = (channel.id, retry.receipt(&change));
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        change.name.as_ref().ok_or_else(|| ProblemKind::BadRequest.because("a channel needs a name"))?;
        let owner = check(&shared, &access, channel.clone(), &change).await?;
        channel.apply(change, owner);
        let receipt = receipt.clone().map(|it| Receipt { rope: Some(id.to_bytes().into()), ..it });
        write(&shared, Command::Add { channel }, receipt).await?;
    }
    // Of two requests with one key, the first to commit makes the channel.
    if let Some(made) = was_made(&shared.catalog, receipt.as_ref()).await?.and_then(|it| it.rope) {
        id = made.to_bytes().into();
    }
    let location = [(header::LOCATION, format!("/api/v1/channels/{id}"))];
    Ok((StatusCode::CREATED, location, current(&shared, &access, &origin, id).await?))
}

/// Show a channel
#[utoipa::path(get, path = "/api/v1/channels/{id}", tag = "channels", params(("id" = String, Path)),
    responses((status = 200, description = "The channel", body = api::Channel), (status = 404, description = "No such channel")))]
async fn get_channel(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
) -> Result<Json<api::Channel>, Problem> {
    access.editor()?;
    current(&shared, &access, &origin, path.id()?).await
}

/// Change a channel
///
/// A recording that is under way goes on as it began.
#[utoipa::path(patch, path = "/api/v1/channels/{id}", tag = "channels", params(("id" = String, Path), Retry), request_body = ChannelChange,
    responses((status = 200, description = "The channel", body = api::Channel),
        (status = 404, description = "No such channel, collection or owner"),
        (status = 409, description = "Its owner could not record into its collection")))]
async fn update_channel(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    retry: Retry,
    body: Body,
) -> Result<Json<api::Channel>, Problem> {
    access.editor()?;
    let (channel, JsonBody(change)) = (find(&shared, &access, path.id()?).await?, body?);
    let (id, receipt, owner) =
        (channel.id, retry.receipt(&change), check(&shared, &access, channel, &change).await?);
    write(&shared, Command::Change { id, change, owner }, receipt).await?;
    current(&shared, &access, &origin, id).await
}

/// Give a channel a new key
///
/// The old one is refused from now on. A push that is running goes on until it ends or its recording is stopped.
#[utoipa::path(post, path = "/api/v1/channels/{id}/key", tag = "channels", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The channel", body = api::Channel), (status = 404, description = "No such channel")))]
async fn change_key(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    retry: Retry,
) -> Result<Json<api::Channel>, Problem> {
    access.editor()?;
    let id = find(&shared, &access, path.id()?).await?.id;
    write(&shared, Command::SetSecret { id, secret: settings::new_secret() }, retry.receipt(&())).await?;
    current(&shared, &access, &origin, id).await
}

/// Remove a channel
///
/// Its titles stay, and a push that is running goes on until it ends.
#[utoipa::path(delete, path = "/api/v1/channels/{id}", tag = "channels", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such channel")))]
async fn remove_channel(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    access.editor()?;
    let command = async { Ok(Command::Remove { id: find(&shared, &access, path.id()?).await?.id }) };
    idempotency::remove(&shared, retry, command).await
}

/// Say what a channel has on
///
/// It is for whoever may play the channel's titles.
#[utoipa::path(get, path = "/api/v1/channels/{id}/live", tag = "channels", params(("id" = String, Path)),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "Its name, and what is on", body = OnAir), (status = 404, description = "No such channel")))]
async fn get_on_air(shared: State, access: Access, path: Segment) -> Result<Json<OnAir>, Problem> {
    let (id, absent) = (path.id()?, access.not_found("channel"));
    let found = shared.catalog.read(move |view| {
        let Some(channel) = view.get(&channels::channel(id))? else { return Ok(None) };
        let head =
            view.on_air(&channel)?.filter(|it| it.seals > 0).map(|it| view.head(it.rope)).transpose()?;
        let rope = head.flatten().filter(|head| access.may(Right::Play, head)).map(|head| head.id);
        let collection = channel.settings.collection.map(|id| view.collection(id)).transpose()?.flatten();
        let is_seen = channel.settings.public
            || rope.is_some()
            || collection.is_some_and(|it| access.may_use(Right::Play, &it))
            || access.user().is_ok() && access.stands_for(&channel.owner);
        Ok(is_seen.then_some(OnAir { name: channel.settings.name, rope }))
    });
    found.await?.map(Json).ok_or(absent)
}

/// List the pushes that were lately refused
///
/// An editor sees those for their own channels and recordings. A repeat is listed at most once a minute.
#[utoipa::path(get, path = "/api/v1/refused-pushes", tag = "channels",
    responses((status = 200, description = "Up to 100", body = RefusedPushPage)))]
async fn list_refused_pushes(shared: State, access: Access) -> Result<Json<RefusedPushPage>, Problem> {
    access.editor()?;
    let all = shared.catalog.read(|view| view.get(&channels::refusals())).await?.unwrap_or_default();
    // Only an admin stands for nobody.
    let seen =
        all.into_iter().filter(|it| access.stands_for(it.owner.as_ref().unwrap_or(&UserId(String::new()))));
    Ok(Json(RefusedPushPage { items: seen.map(|it| it.push).collect(), next: None }))
}

async fn write(shared: &Shared, command: Command, receipt: Option<Receipt>) -> Result<(), Problem> {
    call::write(&shared.catalog, crate::catalog::Command::from(command).once(receipt)).await
}

/// Whether the caller may make `change`. It gives the owner that this names.
async fn check(
    shared: &Shared,
    access: &Access,
    mut channel: Channel,
    change: &ChannelChange,
) -> Result<Option<UserId>, Problem> {
    settings::check(change)?;
    check_destination(shared, access, change.collection.flatten()).await?;
    let mut owner = None;
    if let Some(name) = change.owner.clone() {
        access.admin()?;
        let user = shared.catalog.read(move |view| view.get(&keys::user(&name.to_lowercase()))).await?;
        owner = Some(user.ok_or_else(|| ProblemKind::NotFound.because("owner names no user"))?.id);
    }
    if owner.is_some() || change.collection.is_some() {
        channel.apply(change.clone(), owner.clone());
        shared.catalog.read_local(move |view| check_rights(view, &channel)).await??;
    }
    Ok(owner)
}

async fn find(shared: &Shared, access: &Access, id: ChannelId) -> Result<Channel, Problem> {
    let found = shared.catalog.read(move |view| view.get(&channels::channel(id))).await?;
    found.filter(|channel| access.stands_for(&channel.owner)).ok_or_else(|| access.not_found("channel"))
}

async fn current(
    shared: &Shared,
    access: &Access,
    origin: &Origin,
    id: ChannelId,
) -> Result<Json<api::Channel>, Problem> {
    let channel = find(shared, access, id).await?;
    Ok(Json(describe(shared, access, origin, vec![channel]).await?.remove(0)))
}

async fn describe(
    shared: &Shared,
    access: &Access,
    origin: &Origin,
    channels: Vec<Channel>,
) -> Result<Vec<api::Channel>, Problem> {
    let found = shared.catalog.read_local(move |view| {
        let with_rest = |channel: Channel| {
            let (record, place) = (view.on_air(&channel)?, view.inherited(channel.settings.collection)?);
            Ok((check_rights(view, &channel)?.err(), channel, record, place))
        };
        channels.into_iter().map(with_rest).collect::<Result<Vec<_>, _>>()
    });
    let (found, base) = (found.await?, base_url(shared, origin));
    let statuses =
        recordings::statuses(&shared.recordings, found.iter().filter_map(|it| it.2.as_ref()).collect()).await;
    let [rtmp, rtmps] =
        shared.rtmp.get().map(|it| it.urls(&base, shared.config.public_url.is_some())).unwrap_or_default();
    let described = found.into_iter().map(|(obstacle, channel, record, place)| {
        let (id, key, rope) = (channel.id, channel.key(), record.map(|record| record.rope));
        let status = statuses.iter().find(|status| Some(status.rope) == rope);
        let obstacle = obstacle.map(|it| format!("Pushes are refused: {}.", it.detail));
        api::Channel {
            id,
            collection_path: path_of(access, &place),
            owner: channel.owner.name().into(),
            created_at: channel.created_at,
            state: match (rope, status.map(|status| status.state)) {
                (None, _) => ChannelState::Idle,
                (_, Some(RecordingState::Recording)) => ChannelState::Recording,
                (_, Some(RecordingState::Paused)) => ChannelState::Paused,
                _ => ChannelState::Waiting,
            },
            rope,
            warnings: obstacle
                .into_iter()
                .chain(status.into_iter().flat_map(|it| it.warnings.clone()))
                .collect(),
            reservation: channel.reservation,
            rtmp_url: rtmp.as_ref().map(|server| format!("{server}/live/{key}")),
            rtmps_url: rtmps.as_ref().map(|server| format!("{server}/live/{key}")),
            push_url: format!("{base}/push/{key}"),
            live_url: format!("{base}/live/{id}"),
            key,
            settings: channel.settings,
        }
    });
    Ok(described.collect())
}

impl RtmpAddress {
    /// Without TLS and with it, for a client that has called `base_url`.
    fn urls(&self, base_url: &str, is_public: bool) -> [Option<String>; 2] {
        if let Some(url) = &self.url {
            return [Some(url.clone()), url.starts_with("rtmps:").then(|| url.clone())];
        }
        let address =
            self.listen.map(|listen| match base_url.parse::<Uri>().ok().as_ref().and_then(Uri::host) {
                Some(host) if is_public || self.has_tls || listen.ip().is_unspecified() => {
                    format!("{host}:{}", listen.port())
                }
                _ => listen.to_string(),
            });
        let url = |scheme| address.as_ref().map(|address| format!("{scheme}://{address}"));
        [url("rtmp"), url("rtmps").filter(|_| self.has_tls)]
    }
}
