//! What the tus protocol says in headers.

use std::collections::BTreeMap;

use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use data_encoding::BASE64;
use ropewalk_api::library::{FileOptions, names};
use ropewalk_api::{Problem, ProblemKind, TITLE_CHARS_MAX, TUS_VERSION, UploadOptions};
use ropewalk_rope::RopeId;
use serde_json::{Value, json};

use crate::rest::State;

const METADATA_BYTES_MAX: usize = 8 << 10;
const EXPOSED: &str = "Tus-Resumable, Tus-Version, Tus-Extension, Tus-Max-Size, Upload-Offset, Upload-Length, \
    Upload-Metadata, Upload-Expires, Ropewalk-Job, Ropewalk-Rope";

/// What an upload's `Upload-Metadata` asks for.
#[derive(Debug, Default, PartialEq)]
pub struct Metadata {
    pub options: UploadOptions,
    pub file: FileOptions,
    /// The title whose file it is to replace.
    pub replaces: Option<RopeId>,
    pub fingerprint: Option<String>,
}

/// Adds the protocol's headers to every answer under its path. It lies outside the CORS layer, which
/// answers `OPTIONS` by itself.
pub async fn announce(shared: State, request: Request, next: Next) -> Response {
    let is_tus = request.uri().path().starts_with(super::PATH);
    let is_options = request.method() == Method::OPTIONS;
    let mut response = next.run(request).await;
    if is_tus {
        let headers = response.headers_mut();
        headers.insert("tus-resumable", HeaderValue::from_static(TUS_VERSION));
        headers.insert("tus-version", HeaderValue::from_static(TUS_VERSION));
        headers.append(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
        if is_options {
            headers.insert("tus-extension", HeaderValue::from_static("creation,expiration,termination"));
            headers.insert("tus-max-size", shared.uploads.limits.size_bytes_max.into());
        }
    }
    response
}

pub fn check_version(headers: &HeaderMap) -> Result<(), Problem> {
    match headers.get("tus-resumable") {
        Some(version) if version == TUS_VERSION => Ok(()),
        _ => Err(ProblemKind::PreconditionFailed.because(format!("send Tus-Resumable: {TUS_VERSION}"))),
    }
}

/// The number of bytes in the header `name`.
pub fn bytes_in(headers: &HeaderMap, name: &str) -> Result<u64, Problem> {
    let digits =
        headers.get(name).and_then(|value| value.to_str().ok()).filter(|text| !text.starts_with('+'));
    let number = digits.and_then(|digits| digits.parse().ok());
    number.ok_or_else(|| ProblemKind::BadRequest.because(format!("send {name} with a number of bytes")))
}

/// Keys that mean nothing here are passed over, since clients add their own.
pub fn metadata(header: &[u8]) -> Result<Metadata, Problem> {
    let invalid = |cause: String| ProblemKind::BadRequest.because(format!("Upload-Metadata {cause}"));
    let text = str::from_utf8(header).ok().filter(|text| text.is_ascii() && text.len() <= METADATA_BYTES_MAX);
    let text = text.ok_or_else(|| invalid(format!("must be at most {METADATA_BYTES_MAX} bytes of ASCII")))?;
    let mut pairs = BTreeMap::new();
    for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once(' ').unwrap_or((pair, ""));
        let value =
            BASE64.decode(value.as_bytes()).map_err(|_| invalid(format!("must give {key} in Base64")))?;
        if pairs.insert(key, String::from_utf8_lossy(&value).into_owned()).is_some() {
            return Err(invalid(format!("has {key} twice")));
        }
    }
    let mut take = |key| pairs.remove(key).filter(|value| !value.trim().is_empty());
    let wrong = |key: &str| invalid(format!("has a value for {key} that is not valid"));
    let file = FileOptions {
        collection: take("collection").map(|it| it.parse().map_err(|_| wrong("collection"))).transpose()?,
        keep_original: take("keep_original")
            .map(|it| it.parse().map_err(|_| wrong("keep_original")))
            .transpose()?,
        filename: take("filename").or(take("name")),
        sha256: take("sha256"),
        modified_ms: take("modified_ms")
            .map(|it| it.parse().map_err(|_| wrong("modified_ms")))
            .transpose()?,
    };
    let replaces = take("replaces").map(|it| it.parse().map_err(|_| wrong("replaces"))).transpose()?;
    let name = file.filename.as_deref().filter(|_| replaces.is_none());
    let name = name.map(|name| names::stem(name).chars().take(TITLE_CHARS_MAX).collect());
    let (fingerprint, mut options) = (take("fingerprint"), json!({"title": take("title").or(name)}));
    // The options are those of a whole upload's query, each as text or as what that text spells.
    let fits =
        |key: &str, value: &Value| serde_json::from_value::<UploadOptions>(json!({key: value})).is_ok();
    for (key, text) in pairs.into_iter().filter(|(key, _)| fits(key, &Value::Null)) {
        let readings = [serde_json::from_str(&text).ok(), Some(Value::String(text))];
        let value = readings.into_iter().flatten().find(|value| fits(key, value));
        options[key] = value.ok_or_else(|| wrong(key))?;
    }
    let options = serde_json::from_value(options).map_err(|error| invalid(error.to_string()))?;
    Ok(Metadata { options, file, replaces, fingerprint })
}

#[cfg(test)]
mod tests {
    use ropewalk_api::Ladder;

    use super::*;

    fn parsed(pairs: &[(&str, &str)]) -> Result<Metadata, Problem> {
        let pairs = pairs.iter().map(|(key, value)| format!("{key} {}", BASE64.encode(value.as_bytes())));
        metadata(pairs.collect::<Vec<_>>().join(",").as_bytes())
    }

    #[test]
    fn metadata_gives_the_options_and_passes_over_other_keys() {
        let pairs = [("filename", "Lección 1.2.mkv"), ("public", "true"), ("ladder", "360"), ("type", "x")];
        let options = parsed(&pairs).unwrap().options;
        assert_eq!(options.title.as_deref(), Some("Lección 1.2"));
        assert_eq!((options.public, options.ladder), (Some(true), Some(Ladder::Heights(vec![360]))));
        assert_eq!(metadata(b"").unwrap(), Metadata::default());
    }

    #[test]
    fn bad_metadata_is_refused_by_its_key() {
        assert!(parsed(&[("public", "perhaps")]).unwrap_err().detail.contains("public"));
        assert!(parsed(&[("title", "a"), ("title", "b")]).unwrap_err().detail.contains("title twice"));
        assert!(metadata(b"title ***").unwrap_err().detail.contains("Base64"));
    }
}
