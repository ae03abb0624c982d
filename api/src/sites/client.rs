//! The client's calls to these routes. Their types are all that sets them apart.

use reqwest::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::client::transport_error;
use crate::{Client, ClientError};

#[doc(hidden)]
impl Client {
    /// `path` follows `/api/v1/`.
    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, ClientError> {
        self.fetch(self.call(Method::GET, path).query(query)).await
    }

    /// Passes on the pieces of a long answer as they come.
    pub async fn get_pieces<E: From<ClientError>>(
        &self,
        path: &str,
        query: &impl Serialize,
        mut take: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut response =
            self.send(self.http.get(format!("{}/api/v1/{path}", self.url())).query(query)).await?;
        while let Some(piece) = response.chunk().await.map_err(|error| transport_error(self.url(), &error))? {
            take(&piece)?;
        }
        Ok(())
    }

    pub async fn change<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ClientError> {
        self.fetch(self.call(method, path).json(body)).await
    }

    pub async fn remove(&self, path: &str) -> Result<(), ClientError> {
        self.send(self.call(Method::DELETE, path)).await.map(drop)
    }
}
