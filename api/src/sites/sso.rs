//! The identity provider for single sign-on.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An OpenID Connect provider, and what its claims mean here.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Provider {
    /// What the sign-in button calls it.
    #[serde(default = "name")]
    pub name: String,
    /// Its URL, exactly as its tokens give it.
    pub issuer: String,
    pub client_id: String,
    /// What to ask for besides `openid`; by default `profile` and `email`.
    #[serde(default = "scopes")]
    pub scopes: Vec<String>,
    /// The claim that a new user is named after; by default `preferred_username`.
    #[serde(default = "name_claim")]
    pub name_claim: String,
    /// The claim that lists a user's groups; by default `groups`. A dot leads into an object.
    #[serde(default = "groups_claim")]
    pub groups_claim: String,
    /// The claim that `admins`, `editors` and `viewers` are looked for in; by default `groups`.
    #[serde(default = "groups_claim")]
    pub role_claim: String,
    /// The values that make an admin. If this and `editors` are empty, admins set the roles.
    #[serde(default)]
    pub admins: Vec<String>,
    /// The values that make an editor.
    #[serde(default)]
    pub editors: Vec<String>,
    /// The values that let anyone else in; empty for everyone whom the provider signs in.
    #[serde(default)]
    pub viewers: Vec<String>,
}

fn name() -> String {
    "single sign-on".into()
}

fn scopes() -> Vec<String> {
    vec!["profile".into(), "email".into()]
}

fn name_claim() -> String {
    "preferred_username".into()
}

fn groups_claim() -> String {
    "groups".into()
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct NewProvider {
    #[serde(flatten)]
    pub provider: Provider,
    /// If absent, it stays as it is while `issuer` and `client_id` do. A public client has an empty one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_secret: Option<String>,
    /// Under `flatten`, serde would pass over a misspelt field, which could let everyone in.
    #[serde(flatten)]
    #[schema(ignore)]
    pub unknown: serde_json::Map<String, serde_json::Value>,
}

/// What anyone may know of the provider.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ProviderName {
    /// Null if there is no single sign-on.
    #[schema(required)]
    pub name: Option<String>,
    /// The address that the provider must let browsers return to.
    pub redirect_url: String,
}
