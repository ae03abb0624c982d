//! What other sites learn of the player: who may frame it, Open Graph tags, and oEmbed.
//!
//! Only what is public is described. A private title's page is the same as that of one which does not exist.

use std::fmt::Write;
use std::time::Duration;

use axum::Json;
use axum::body::to_bytes;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, Uri, header};
use axum::response::{IntoResponse, Response};
use ropewalk_api::library::percent_encoded;
use ropewalk_api::sites::{Embedding, Subject};
use ropewalk_api::{Origin, Problem, ProblemKind};
use ropewalk_rope::Role;
use serde::Deserialize;
use url::form_urlencoded;
use utoipa::IntoParams;

use super::State;
use super::extract::QueryString;
use super::sessions::base_url;
use crate::Shared;
use crate::access::grants;
use crate::catalog::library::keys;
use crate::catalog::{View, records};
use crate::consensus::StoreError;

const WIDTH: u32 = 640;
const DESCRIPTION_CHARS_MAX: usize = 300;
/// Without a quorum the page goes out without its tags, since the title may have been made private.
const TAGS_PATIENCE: Duration = Duration::from_millis(500);
const PAGE_BYTES_MAX: usize = 1 << 20;

/// A request for `/watch/…` or `/embed/…`.
pub struct PlayerPage {
    uri: Uri,
    origin: Option<Origin>,
    has_body: bool,
}

struct Public {
    name: String,
    description: String,
    has_poster: bool,
}

impl PlayerPage {
    pub fn of(request: &Request) -> Option<Self> {
        let (uri, has_body) = (request.uri(), request.method() == Method::GET);
        let is_page = uri.path().starts_with("/watch/") || uri.path().starts_with("/embed/");
        is_page.then(|| Self { uri: uri.clone(), origin: request.extensions().get().cloned(), has_body })
    }

    /// Adds to the fixed page what depends on the catalog.
    pub async fn complete(self, shared: &Shared, page: Response) -> Response {
        if !page.status().is_success() {
            return page;
        }
        let is_frame = self.uri.path().starts_with("/embed/");
        if is_frame { self.limit_framing(shared, page).await } else { self.add_tags(shared, page).await }
            .into_response()
    }

    /// A browser obeys every policy, so a grant can narrow the cluster's list and never widen it.
    async fn limit_framing(self, shared: &Shared, mut page: Response) -> Result<Response, Problem> {
        let of_cluster = shared.catalog.read_local(|view| view.cluster_settings()).await?.embed_sites;
        // Every value, decoded as the page's script does, wherever in the query a grant may hide.
        let values = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        let of_grants = values.filter_map(|(_, value)| grants::sites_of(&value));
        for sites in of_grants.chain([of_cluster]).filter(|sites| !sites.is_empty()) {
            let policy = HeaderValue::try_from(format!("frame-ancestors 'self' {}", sites.join(" ")));
            page.headers_mut().append(
                header::CONTENT_SECURITY_POLICY,
                policy.map_err(|it| ProblemKind::Internal.because(it))?,
            );
        }
        Ok(page)
    }

    async fn add_tags(self, shared: &Shared, page: Response) -> Result<Response, Problem> {
        let asked = subject_of(self.uri.path()).zip(self.origin).filter(|_| self.has_body);
        let Some((subject, origin)) = asked else { return Ok(page) };
        let found =
            tokio::time::timeout(TAGS_PATIENCE, shared.catalog.read(move |view| public(view, subject))).await;
        let Ok(Ok(Some(public))) = found else { return Ok(page) };
        let (mut parts, body) = page.into_parts();
        let html =
            to_bytes(body, PAGE_BYTES_MAX).await.map_err(|error| ProblemKind::Internal.because(error))?;
        parts.headers.remove(header::CONTENT_LENGTH);
        let tags = tags(&base_url(shared, &origin), subject, &public);
        Ok(Response::from_parts(
            parts,
            String::from_utf8_lossy(&html).replacen("</head>", &(tags + "</head>"), 1).into(),
        ))
    }
}

fn subject_of(path: &str) -> Option<Subject> {
    let rest = path.strip_prefix("/watch/").or(path.strip_prefix("/embed/"))?;
    match rest.strip_prefix("collection/") {
        Some(id) => id.parse().ok().map(Subject::Collection),
        None => rest.parse().ok().map(Subject::Rope),
    }
}

/// What follows `/watch/` or `/embed/`.
fn path_of(subject: Subject) -> String {
    match subject {
        Subject::Rope(id) => id.to_string(),
        Subject::Collection(id) => format!("collection/{id}"),
    }
}

fn public(view: &View<'_>, subject: Subject) -> Result<Option<Public>, StoreError> {
    match subject {
        Subject::Collection(id) => {
            let found = view.collection(id)?.filter(|it| it.public || it.inherited.is_public());
            Ok(found.map(|it| Public { name: it.name, description: it.description, has_poster: false }))
        }
        Subject::Rope(id) => {
            let Some(head) = view.head(id)?.filter(|head| head.is_public()) else { return Ok(None) };
            let tracks = view
                .get(&records::version(id, head.version))?
                .map(|it| it.timeline.tracks)
                .unwrap_or_default();
            Ok(Some(Public {
                name: head.title,
                description: view.get(&keys::details(id))?.unwrap_or_default().description,
                has_poster: tracks.iter().any(|it| {
                    matches!(it.role, Role::Poster | Role::Sprite) && it.intervals().next().is_some()
                }),
            }))
        }
    }
}

fn tags(base: &str, subject: Subject, public: &Public) -> String {
    let path = path_of(subject);
    let (page, is_title) = (format!("{base}/watch/{path}"), matches!(subject, Subject::Rope(_)));
    let properties = [
        ("og:site_name", Some("Ropewalk".into())),
        ("og:type", Some(if is_title { "video.other" } else { "website" }.into())),
        ("og:title", Some(public.name.clone())),
        ("og:description", Some(public.description.chars().take(DESCRIPTION_CHARS_MAX).collect())),
        ("og:url", Some(page.clone())),
        ("og:image", public.has_poster.then(|| format!("{base}/play/{path}/poster.jpg"))),
        ("og:video", is_title.then(|| format!("{base}/embed/{path}"))),
        ("og:video:type", is_title.then(|| "text/html".into())),
    ];
    let oembed = escaped(&format!("{base}/api/v1/oembed?url={}", percent_encoded(&page)));
    let mut tags = format!("<link rel=\"alternate\" type=\"application/json+oembed\" href=\"{oembed}\" />\n");
    for (name, text) in
        properties.into_iter().filter_map(|(name, text)| Some((name, text.filter(|it| !it.is_empty())?)))
    {
        let _ = writeln!(tags, "<meta property=\"{name}\" content=\"{}\" />", escaped(&text));
    }
    tags
}

/// Text that stays text in HTML and XML, also in a quoted attribute.
pub fn escaped(text: &str) -> String {
    text.chars().fold(String::new(), |mut safe, character| {
        match character {
            '&' | '<' | '>' | '"' | '\'' => _ = write!(safe, "&#{};", u32::from(character)),
            _ => safe.push(if character.is_control() { ' ' } else { character }),
        }
        safe
    })
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wanted {
    /// A title's or a collection's page.
    url: String,
    maxwidth: Option<u32>,
    maxheight: Option<u32>,
    /// `json`, which is the default, or `xml`.
    format: Option<String>,
}

/// Get the code that embeds a page, by oEmbed
///
/// An address with a share link or a grant gets a frame that has it too, and is told nothing else.
#[utoipa::path(get, path = "/api/v1/oembed", tag = "sessions", security(), params(Wanted),
    responses((status = 200, description = "The frame", content((Embedding = "application/json"), ("text/xml"))),
        (status = 404, description = "Nothing public has that address")))]
pub async fn get_oembed(
    shared: State,
    origin: Origin,
    QueryString(wanted): QueryString<Wanted>,
) -> Result<Response, Problem> {
    let absent = || ProblemKind::NotFound.because("no public title or collection has that address");
    let url = url::Url::parse(&wanted.url).map_err(|_| absent())?;
    let subject = subject_of(url.path()).ok_or_else(absent)?;
    let title = shared.catalog.read(move |view| public(view, subject)).await?.map(|public| public.name);
    let kept: Vec<_> = url
        .query_pairs()
        .filter(|(name, _)| ["share", "grant", "t", "collection"].contains(&&**name))
        .collect();
    if title.is_none() && !kept.iter().any(|(name, _)| name == "share" || name == "grant") {
        return Err(absent());
    }
    let (base, query) = (
        base_url(&shared, &origin),
        form_urlencoded::Serializer::new(String::new()).extend_pairs(kept).finish(),
    );
    let source = format!("{base}/embed/{}?{query}", path_of(subject));
    let by_height = wanted.maxheight.map(|height| height.saturating_mul(16) / 9);
    let width =
        [wanted.maxwidth, by_height].into_iter().flatten().filter(|&most| most > 0).fold(WIDTH, u32::min);
    let height = width * 9 / 16;
    let html = format!(
        "<iframe src=\"{}\" title=\"{}\" width=\"{width}\" height=\"{height}\" \
         allow=\"autoplay; fullscreen; picture-in-picture\" style=\"border: 0\"></iframe>",
        escaped(source.trim_end_matches('?')),
        escaped(title.as_deref().unwrap_or("Video")),
    );
    let (kind, version, provider_name) = ("video".into(), "1.0".into(), "Ropewalk".into());
    let embedding =
        Embedding { kind, version, provider_name, provider_url: base, title, html, width, height };
    match wanted.format.as_deref() {
        None | Some("json") => Ok(Json(embedding).into_response()),
        Some("xml") => {
            Ok(([(header::CONTENT_TYPE, "text/xml; charset=utf-8")], as_xml(&embedding)).into_response())
        }
        Some(_) => Err(ProblemKind::BadRequest.because("format must be json or xml")),
    }
}

fn as_xml(embedding: &Embedding) -> String {
    let mut xml = String::from(r#"<?xml version="1.0" encoding="utf-8" standalone="yes"?><oembed>"#);
    for (name, value) in serde_json::json!(embedding).as_object().into_iter().flatten() {
        let _ = write!(xml, "<{name}>{}</{name}>", value.as_str().map_or_else(|| value.to_string(), escaped));
    }
    xml + "</oembed>"
}
