//! What a provider's claims make of a person: their name, role and groups. Pure.

use std::collections::BTreeSet;

use data_encoding::HEXLOWER;
use ropewalk_api::access::UserRole;
use ropewalk_api::sites::Provider;
use ropewalk_api::{Problem, ProblemKind};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

use crate::access::words;
use crate::catalog::access::Person;

/// It leaves room for the number that sets namesakes apart.
const USER_NAME_BYTES_MAX: usize = 56;
const GROUP_NAME_BYTES_MAX: usize = 64;
const GROUPS_MAX: usize = 2000;

pub fn person(provider: &Provider, claims: &Map<String, Value>) -> Result<Person, Problem> {
    let refuse = |why: &str| ProblemKind::Forbidden.because(why);
    let subject =
        texts(claims, "sub").pop().ok_or_else(|| refuse("the identity provider named no subject"))?;
    let (held, groups) = (texts(claims, &provider.role_claim), texts(claims, &provider.groups_claim));
    let has = |wanted: &[String]| wanted.iter().any(|value| held.contains(&value.as_str()));
    let role = match () {
        _ if has(&provider.admins) => UserRole::Admin,
        _ if has(&provider.editors) => UserRole::Editor,
        _ if provider.viewers.is_empty() || has(&provider.viewers) => UserRole::Viewer,
        _ => {
            return Err(refuse(
                "you are signed in at the identity provider, but it gives you no role here; ask an admin",
            ));
        }
    };
    if groups.len() > GROUPS_MAX {
        return Err(refuse(&format!(
            "the identity provider lists more than {GROUPS_MAX} groups for you; ask an admin"
        )));
    }
    let mut names =
        [provider.name_claim.as_str(), "email", "sub"].into_iter().flat_map(|claim| texts(claims, claim));
    Ok(Person {
        identity: HEXLOWER.encode(&Sha256::digest(format!("{}\n{subject}", provider.issuer))),
        name: names.find_map(user_name).unwrap_or_else(|| "user".into()),
        role: Some(role).filter(|_| !provider.admins.is_empty() || !provider.editors.is_empty()),
        groups: groups.into_iter().map(group_name).collect::<BTreeSet<_>>().into_iter().collect(),
    })
}

/// The text, or the texts, of the claim with this name, or else at this path.
fn texts<'a>(claims: &'a Map<String, Value>, name: &str) -> Vec<&'a str> {
    let mut path = name.split('.');
    let nested =
        || path.next().and_then(|first| claims.get(first)).and_then(|top| path.try_fold(top, Value::get));
    match claims.get(name).or_else(nested) {
        Some(Value::Array(values)) => values.iter().filter_map(Value::as_str).collect(),
        value => value.and_then(Value::as_str).into_iter().collect(),
    }
}

fn user_name(text: &str) -> Option<String> {
    let plain = |part: &str| words::fold(part).replace(' ', "-").replace(|it: char| !it.is_ascii(), "");
    let parts = text
        .split_inclusive(['.', '_', '@'])
        .map(|part| plain(part) + part.matches(['.', '_', '@']).next().unwrap_or(""));
    let name: String = parts.collect();
    let name: String =
        name.chars().skip_while(|it| !it.is_ascii_alphanumeric()).take(USER_NAME_BYTES_MAX).collect();
    Some(name).filter(|name| !name.is_empty())
}

/// Groups open titles, so two must never become one: a name that has to change gets a hash after it. Capitals
/// count as small letters, as they do here, and a path's first slash does not count.
fn group_name(text: &str) -> String {
    let text = text.strip_prefix('/').unwrap_or(text);
    crate::access::text::name("", text).unwrap_or_else(|_| {
        let (hash, plain) =
            (HEXLOWER.encode(&Sha256::digest(text)[..6]), user_name(text).unwrap_or_else(|| "group".into()));
        format!("{plain:.width$}-{hash}", width = GROUP_NAME_BYTES_MAX - hash.len() - 1)
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(rules: Value, claims: Value) -> Result<Person, Problem> {
        let mut provider = json!({"issuer": "https://a", "client_id": "c"});
        provider.as_object_mut().unwrap().extend(rules.as_object().unwrap().clone());
        person(&serde_json::from_value(provider).unwrap(), claims.as_object().unwrap())
    }

    #[test]
    fn the_highest_role_counts_and_a_list_of_viewers_keeps_others_out() {
        let rules = json!({"role_claim": "realm.roles", "admins": ["a"], "editors": ["e"], "viewers": ["v"]});
        let role = |held| {
            read(rules.clone(), json!({"sub": "1", "realm": {"roles": held}})).ok().and_then(|it| it.role)
        };
        let roles = [json!(["v", "a", "e"]), json!("e"), json!(["v"]), json!(["A"]), json!(null)].map(role);
        assert_eq!(
            roles,
            [Some(UserRole::Admin), Some(UserRole::Editor), Some(UserRole::Viewer), None, None]
        );
        assert_eq!(read(json!({}), json!({"sub": "1", "groups": ["a"]})).unwrap().role, None);
    }

    #[test]
    fn names_are_valid_here_and_groups_stay_apart() {
        let groups =
            ["/Staff", "staff", "Maths 101", "maths-101", "Maths/101", "数学", "物理", &"x".repeat(99)];
        let person = read(
            json!({}),
            json!({"sub": "1", "preferred_username": "_Zoë O'Neil@uni.example", "groups": groups}),
        )
        .unwrap();
        assert_eq!((person.name.as_str(), person.groups.len()), ("zoe-oneil@uni.example", 7));
        assert!(person.groups.iter().all(|name| crate::access::text::name("", name).as_ref() == Ok(name)));
        assert_eq!(read(json!({}), json!({"sub": "Ab", "preferred_username": "数"})).unwrap().name, "ab");
    }

    #[test]
    fn a_person_is_their_issuer_and_subject() {
        let of = |issuer, sub, name| {
            read(json!({"issuer": issuer}), json!({"sub": sub, "email": name})).unwrap().identity
        };
        assert_eq!(of("a", "1", "ada"), of("a", "1", "bob"));
        assert!(of("a", "1", "ada") != of("a", "2", "ada") && of("a", "1", "ada") != of("b", "1", "ada"));
    }
}
