//! Talks to the identity provider: OpenID Connect's code flow, with PKCE.
//!
//! Nothing here is on the path of a caller who is signed in. No state is kept between a sign-in's two requests, so
//! they may reach different members.

mod claims;
mod http;

use std::sync::Arc;
use std::time::{Duration, Instant};

use data_encoding::BASE64URL_NOPAD;
use openidconnect::core::{CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreIdToken};
use openidconnect::{
    AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, IssuerUrl, LogoutRequest, Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier,
    PostLogoutRedirectUrl, ProviderMetadataWithLogout, RedirectUrl, Scope, TokenResponse,
};
use ropewalk_api::{Problem, ProblemKind};
use serde_json::{Map, Value};
use tokio::sync::{Mutex, Semaphore};

use self::http::{Http, causes};
use crate::catalog::access::{Person, StoredProvider};

/// A sign-in goes by a discovery this recent, so that a provider that is down gets our page and not the browser's.
const DISCOVERY_AGE_MAX: Duration = Duration::from_secs(1);
const WAITING_MAX: usize = 512;

type Metadata = Arc<ProviderMetadataWithLogout>;
type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

pub struct Sso {
    http: Http,
    waiting: Semaphore,
    /// Held while the provider is asked, so that a crowd shares one answer.
    discovery: Mutex<Option<Discovery>>,
}

struct Discovery {
    issuer: String,
    ended: Instant,
    outcome: Result<Metadata, Problem>,
}

/// What both requests of one sign-in work out alike.
pub struct Attempt {
    pub redirect_url: String,
    pub state: String,
    pub nonce: String,
    pub verifier: String,
}

impl Default for Sso {
    fn default() -> Self {
        Self { http: Http::new(), waiting: Semaphore::new(WAITING_MAX), discovery: Mutex::default() }
    }
}

fn unreachable(cause: impl std::fmt::Display) -> Problem {
    ProblemKind::Unavailable.because(format!("the identity provider is not available: {cause}"))
}

fn refused(cause: impl std::fmt::Display) -> Problem {
    ProblemKind::Forbidden.because(format!("the identity provider's answer is not accepted: {cause}"))
}

impl Sso {
    /// The provider's endpoints and keys, as they were no longer than `age` ago.
    pub async fn discover(&self, issuer: &str, age: Duration) -> Result<Metadata, Problem> {
        let (asked, _place) = (Instant::now(), self.place()?);
        let mut last = self.discovery.lock().await;
        if let Some(last) = last.as_ref().filter(|it| it.issuer == issuer && it.ended + age >= asked) {
            return last.outcome.clone();
        }
        let found = async {
            let issuer = IssuerUrl::new(issuer.into()).map_err(unreachable)?;
            let found = ProviderMetadataWithLogout::discover_async(issuer, &self.http).await;
            found.map(Arc::new).map_err(|error| unreachable(causes(&error)))
        };
        let outcome = found.await;
        last.insert(Discovery { issuer: issuer.into(), outcome, ended: Instant::now() }).outcome.clone()
    }

    /// Where to send the browser.
    pub async fn begin(&self, stored: &StoredProvider, attempt: Attempt) -> Result<String, Problem> {
        let metadata = self.discover(&stored.provider.issuer, DISCOVERY_AGE_MAX).await?;
        let client = client(stored, &metadata, &attempt)?;
        let Attempt { state, nonce, verifier, .. } = attempt;
        let request = client
            .authorize_url(
                CoreAuthenticationFlow::AuthorizationCode,
                || CsrfToken::new(state),
                || Nonce::new(nonce),
            )
            .add_scopes(stored.provider.scopes.iter().filter(|it| *it != "openid").cloned().map(Scope::new))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(
                verifier,
            )));
        Ok(request.url().0.into())
    }

    /// Who has signed in, and their ID token.
    pub async fn finish(
        &self,
        stored: &StoredProvider,
        attempt: Attempt,
        code: String,
    ) -> Result<(Person, String), Problem> {
        let (issuer, _place) = (&stored.provider.issuer, self.place()?);
        let metadata = self.discover(issuer, DISCOVERY_AGE_MAX).await?;
        let own = client(stored, &metadata, &attempt)?;
        let exchange = own.exchange_code(AuthorizationCode::new(code)).map_err(unreachable)?;
        let exchange = exchange.set_pkce_verifier(PkceCodeVerifier::new(attempt.verifier.clone()));
        let answer = exchange.request_async(&self.http).await.map_err(|error| match error {
            openidconnect::RequestTokenError::ServerResponse(error) => refused(error),
            // Not its causes, which may quote the answer and so a token.
            openidconnect::RequestTokenError::Parse(..) => {
                unreachable("its answer with the tokens cannot be read")
            }
            other => unreachable(causes(&other)),
        })?;
        let token = answer.id_token().ok_or_else(|| refused("it has no ID token"))?;
        let check = |client: &Client| {
            token.claims(&client.id_token_verifier(), &Nonce::new(attempt.nonce.clone())).map(drop)
        };
        if check(&own).is_err() {
            // It may have changed its keys a moment ago.
            let fresh = self.discover(issuer, Duration::ZERO).await?;
            check(&client(stored, &fresh, &attempt)?).map_err(|error| refused(causes(&error)))?;
        }

        let (token, mut claims) = (token.to_string(), Map::new());
        let vouched = payload(&token).ok_or_else(|| refused("its ID token cannot be read"))?;
        if let Some(url) = metadata.userinfo_endpoint() {
            let info = self.http.user_info(url.as_str(), answer.access_token().secret()).await;
            claims = info.map_err(|error| unreachable(format!("its userinfo endpoint failed: {error}")))?;
            if claims.get("sub") != vouched.get("sub") {
                return Err(refused("its userinfo is about someone else"));
            }
        }
        claims.extend(vouched);
        Ok((claims::person(&stored.provider, &claims)?, token))
    }

    /// Where to send the browser to be signed out there too, if the provider offers that.
    pub async fn end(
        &self,
        stored: &StoredProvider,
        token: &str,
        back_to: String,
    ) -> Result<Option<String>, Problem> {
        let metadata = self.discover(&stored.provider.issuer, DISCOVERY_AGE_MAX).await?;
        let Some(url) = metadata.additional_metadata().end_session_endpoint.clone() else { return Ok(None) };
        let mut request = LogoutRequest::from(url)
            .set_client_id(ClientId::new(stored.provider.client_id.clone()))
            .set_post_logout_redirect_uri(PostLogoutRedirectUrl::new(back_to).map_err(bad_address)?);
        if let Ok(token) = token.parse::<CoreIdToken>() {
            request = request.set_id_token_hint(&token);
        }
        Ok(Some(request.http_get_url().into()))
    }

    fn place(&self) -> Result<tokio::sync::SemaphorePermit<'_>, Problem> {
        self.waiting.try_acquire().map_err(|_| unreachable("too many sign-ins are waiting for it"))
    }
}

fn bad_address(error: url::ParseError) -> Problem {
    ProblemKind::BadRequest.because(format!("this server's address is not valid: {error}"))
}

fn client(stored: &StoredProvider, metadata: &Metadata, attempt: &Attempt) -> Result<Client, Problem> {
    let methods = metadata.token_endpoint_auth_methods_supported();
    let takes_basic = methods.is_none_or(|all| all.contains(&CoreClientAuthMethod::ClientSecretBasic));
    let id = ClientId::new(stored.provider.client_id.clone());
    let secret = stored.client_secret.clone().map(|secret| ClientSecret::new(secret.0));
    Ok(CoreClient::from_provider_metadata(ProviderMetadataWithLogout::clone(metadata), id, secret)
        .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
        .set_redirect_uri(RedirectUrl::new(attempt.redirect_url.clone()).map_err(bad_address)?))
}

/// All claims of a token that has been checked, whatever the provider calls them.
fn payload(token: &str) -> Option<Map<String, Value>> {
    serde_json::from_slice(&BASE64URL_NOPAD.decode(token.split('.').nth(1)?.as_bytes()).ok()?).ok()
}
