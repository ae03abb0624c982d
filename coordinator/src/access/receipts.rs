//! Whether a call with an `Idempotency-Key` was made before.

use jiff::Timestamp;
use ropewalk_api::Problem;

use super::call;
use crate::catalog::records::Receipt;
use crate::catalog::{Catalog, Rejection};

pub async fn stored(catalog: &Catalog, key_hash: String) -> Result<Option<Receipt>, Problem> {
    let found = catalog.read(move |view| view.receipt(&key_hash)).await?;
    Ok(found.filter(|receipt| !receipt.has_expired(Timestamp::now())))
}

/// The catalog's receipt for this same write, if it has been made.
pub async fn was_made(catalog: &Catalog, receipt: Option<&Receipt>) -> Result<Option<Receipt>, Problem> {
    let Some(receipt) = receipt else { return Ok(None) };
    match stored(catalog, receipt.key_hash.clone()).await? {
        Some(earlier) if earlier.request_hash != receipt.request_hash => Err(Rejection::KeyReused.into()),
        // The audit log has it from the first time.
        earlier => Ok(earlier.inspect(|_| call::settle())),
    }
}
