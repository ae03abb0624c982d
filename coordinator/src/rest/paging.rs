//! `limit` and `cursor`. A cursor is the place of a page's last item, so it survives that item's removal.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use data_encoding::BASE64URL_NOPAD;
use ropewalk_api::{PAGE_ITEMS_MAX, PageOptions, Problem, ProblemKind};
use serde::de::DeserializeOwned;

use super::extract::QueryString;
use crate::catalog::View;
use crate::catalog::access::keys::within;
use crate::catalog::records::Key;
use crate::consensus::StoreError;

const PAGE_ITEMS_DEFAULT: u32 = 100;

pub struct Paging {
    pub limit: usize,
    pub after: Option<Vec<u8>>,
}

impl<S: Sync> FromRequestParts<S> for Paging {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let QueryString(PageOptions { limit, cursor }) =
            QueryString::from_request_parts(parts, state).await?;
        let place = |cursor: String| BASE64URL_NOPAD.decode(cursor.as_bytes()).map_err(|_| bad_cursor());
        Ok(Self { limit: Self::limit(limit)?, after: cursor.map(place).transpose()? })
    }
}

impl Paging {
    pub fn limit(asked: Option<u32>) -> Result<usize, Problem> {
        match asked.unwrap_or(PAGE_ITEMS_DEFAULT) {
            limit @ 1..=PAGE_ITEMS_MAX => Ok(limit as usize),
            _ => Err(ProblemKind::BadRequest.because(format!("limit must be from 1 to {PAGE_ITEMS_MAX}"))),
        }
    }

    /// One page of the records under `start`, whose keys end in `place`, and the next page's cursor.
    pub fn scan<Value: DeserializeOwned>(
        &self,
        view: &View<'_>,
        start: &Key<Value>,
        place: impl FnOnce(&Value) -> Vec<u8>,
    ) -> Result<(Vec<Value>, Option<String>), StoreError> {
        let after = self.after.as_ref().map(|place| within(start, place));
        Ok(self.cut(view.scan(start, after, self.limit + 1)?, place))
    }

    /// Makes a page of up to `limit + 1` items.
    pub fn cut<T>(&self, mut items: Vec<T>, place: impl FnOnce(&T) -> Vec<u8>) -> (Vec<T>, Option<String>) {
        let next = (items.len() > self.limit).then(|| cursor(&place(&items[self.limit - 1])));
        items.truncate(self.limit);
        (items, next)
    }
}

pub fn cursor(place: &[u8]) -> String {
    BASE64URL_NOPAD.encode(place)
}

pub fn bad_cursor() -> Problem {
    ProblemKind::BadRequest.because("cursor must be the `next` of an earlier page of the same list")
}
