//! Taking a backup of the catalog.

use std::io;

use futures_util::{StreamExt, TryStreamExt};

use crate::internal::ByteStream;
use crate::{Client, ClientError};

impl Client {
    /// The bytes of a backup file. No time limit applies, and only its checksum says that it is whole.
    pub async fn backup(&self) -> Result<ByteStream, ClientError> {
        let response = self.send(self.http.post(format!("{}/api/v1/cluster/backups", self.url()))).await?;
        Ok(response.bytes_stream().map_err(|error| io::Error::other(crate::http::cause(&error))).boxed())
    }
}
