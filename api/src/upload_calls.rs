//! The client's calls for resumable uploads, and for what is added to a rope later.

use std::time::Duration;

use data_encoding::BASE64;
use reqwest::{Body, Method, RequestBuilder, header};
use ropewalk_rope::{RopeId, UploadId};
use serde_json::Value;

use crate::internal::ByteStream;
use crate::{
    Client, ClientError, EarlierUpload, FingerprintQuery, Job, LadderOptions, ResumableUpload, Rope,
    SlideOptions, SubtitleOptions, TUS_CONTENT_TYPE, TUS_VERSION, UploadOptions,
};

/// A part takes as long as it takes. Its sender sees whether it moves.
pub(crate) const PART_TIMEOUT: Duration = Duration::from_secs(30 * 24 * 3600);

impl Client {
    /// What has become of the caller's last upload with `fingerprint`.
    pub async fn earlier_upload(&self, fingerprint: &str) -> Result<EarlierUpload, ClientError> {
        let query = FingerprintQuery { fingerprint: fingerprint.into() };
        self.fetch(self.call(Method::GET, "uploads").query(&query)).await
    }

    /// Starts a resumable upload.
    pub async fn create_upload(
        &self,
        options: &UploadOptions,
        size_bytes: u64,
        fingerprint: &str,
    ) -> Result<ResumableUpload, ClientError> {
        self.create_upload_with(serde_json::json!(options), size_bytes, fingerprint).await
    }

    /// The same, with any `fields` of `Upload-Metadata` as an object.
    #[doc(hidden)]
    pub async fn create_upload_with(
        &self,
        mut fields: Value,
        size_bytes: u64,
        fingerprint: &str,
    ) -> Result<ResumableUpload, ClientError> {
        fields["fingerprint"] = fingerprint.into();
        let pair = |(key, value): (&String, &Value)| {
            let text = value.as_str().map_or_else(|| value.to_string(), String::from);
            format!("{key} {}", BASE64.encode(text.as_bytes()))
        };
        let metadata: Vec<_> = fields.as_object().into_iter().flatten().map(pair).collect();
        let request = self.tus(Method::POST, "uploads").header("upload-length", size_bytes);
        self.fetch(request.header("upload-metadata", metadata.join(","))).await
    }

    /// Sends a file in one request. `fields` are those of [`Self::create_upload_with`].
    #[doc(hidden)]
    pub async fn upload_with(
        &self,
        mut fields: Value,
        file: ByteStream,
        size_bytes: Option<u64>,
    ) -> Result<crate::RopeStatus, ClientError> {
        let mut request = match fields.as_object_mut().and_then(|fields| fields.remove("replaces")) {
            Some(id) => self.call(Method::PUT, &format!("ropes/{}/file", id.as_str().unwrap_or_default())),
            None => self.call(Method::POST, "ropes"),
        };
        if let Some(size_bytes) = size_bytes {
            request = request.header(header::CONTENT_LENGTH, size_bytes);
        }
        self.fetch(request.timeout(PART_TIMEOUT).query(&fields).body(Body::wrap_stream(file))).await
    }

    /// A resumable upload as it stands.
    pub async fn resumable_upload(&self, id: UploadId) -> Result<ResumableUpload, ClientError> {
        self.fetch(self.call(Method::GET, &format!("uploads/{id}"))).await
    }

    /// Sends all that `upload` lacks. A job with the upload's id then stores it.
    pub async fn finish_upload(&self, upload: &ResumableUpload, rest: ByteStream) -> Result<(), ClientError> {
        let request = (self.tus(Method::PATCH, &format!("uploads/{}", upload.id)))
            .timeout(PART_TIMEOUT)
            .header("upload-offset", upload.offset_bytes)
            .header("prefer", "respond-async")
            .header(header::CONTENT_TYPE, TUS_CONTENT_TYPE)
            .header(header::CONTENT_LENGTH, upload.size_bytes.saturating_sub(upload.offset_bytes));
        self.send(request.body(Body::wrap_stream(rest))).await.map(drop)
    }

    /// Gives up a resumable upload, or lets go of one that is stored.
    pub async fn delete_upload(&self, id: UploadId) -> Result<(), ClientError> {
        self.send(self.tus(Method::DELETE, &format!("uploads/{id}"))).await.map(drop)
    }

    /// Adds an SRT or WebVTT file to a rope.
    pub async fn add_subtitles(
        &self,
        id: RopeId,
        options: &SubtitleOptions,
        file: Vec<u8>,
    ) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::POST, &format!("ropes/{id}/subtitles")).query(options).body(file)).await
    }

    /// A text track of a rope, as WebVTT.
    pub async fn text_track(&self, id: RopeId, track: u32) -> Result<Vec<u8>, ClientError> {
        let answer = self.send(self.call_at_root(Method::GET, &format!("play/{id}/t{track}.vtt"))).await?;
        answer
            .bytes()
            .await
            .map(Vec::from)
            .map_err(|error| crate::client::transport_error(self.url(), &error))
    }

    /// Adds a JPEG or PNG file to a rope's slides.
    pub async fn add_slide(
        &self,
        id: RopeId,
        options: SlideOptions,
        file: Vec<u8>,
    ) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::POST, &format!("ropes/{id}/slides")).query(&options).body(file)).await
    }

    /// Makes a JPEG or PNG file a rope's poster.
    pub async fn set_poster(&self, id: RopeId, file: Vec<u8>) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::PUT, &format!("ropes/{id}/poster")).body(file)).await
    }

    /// Starts a job that gives a rope a bitrate ladder.
    pub async fn add_ladder(&self, id: RopeId, options: &LadderOptions) -> Result<Job, ClientError> {
        let request = self.call(Method::POST, &format!("ropes/{id}/ladder")).query(options);
        self.fetch(request.header("prefer", "respond-async")).await
    }

    /// Removes subtitles, chapters, images or a rendition.
    pub async fn remove_track(&self, id: RopeId, track: u32) -> Result<Rope, ClientError> {
        self.fetch(self.call(Method::DELETE, &format!("ropes/{id}/tracks/{track}"))).await
    }

    fn tus(&self, method: Method, path: &str) -> RequestBuilder {
        self.call(method, path).header("tus-resumable", TUS_VERSION)
    }
}
