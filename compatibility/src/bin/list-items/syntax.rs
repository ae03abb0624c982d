//! Writes rustdoc's types, bounds and generics as Rust source.

use std::collections::HashMap;

use serde_json::Value;

/// Where other people's items are exported, if not where [`Syntax::path`] guesses.
const EXPORTED_AS: &[(&str, &str)] = &[
    ("axum::Next", "axum::middleware::Next"),
    ("axum_core::Request", "axum::extract::Request"),
    ("axum_core::Response", "axum::response::Response"),
    ("futures_core::BoxStream", "futures_util::stream::BoxStream"),
    ("http::Authority", "axum::http::uri::Authority"),
    ("http::Parts", "axum::http::request::Parts"),
    ("http::StatusCode", "axum::http::StatusCode"),
    ("raft_proto::", "raft::prelude::"),
    ("rustls::CryptoProvider", "rustls::crypto::CryptoProvider"),
    ("rustls_pki_types::", "rustls::pki_types::"),
    ("serde_core::DeserializeOwned", "serde::de::DeserializeOwned"),
    ("serde_core::", "serde::"),
    ("std::sync::Atomic", "std::sync::atomic::Atomic"),
];

pub struct Syntax<'a> {
    pub docs: &'a Value,
    /// Where the workspace's items are exported, by where they are defined.
    pub public_paths: &'a HashMap<String, String>,
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The variant of one of rustdoc's enums, and what it holds.
pub fn kind_of(value: &Value) -> (&str, &Value) {
    let tagged = value.as_object().and_then(|object| object.iter().next());
    tagged.map_or((text(value), &Value::Null), |(kind, inner)| (kind, inner))
}

pub fn join(values: &Value, separator: &str, write: impl Fn(&Value) -> String) -> String {
    list(values).iter().map(write).filter(|it| !it.is_empty()).collect::<Vec<_>>().join(separator)
}

pub fn defining_path(docs: &Value, id: &Value) -> String {
    join(&docs["paths"][id.to_string()]["path"], "::", |name| text(name).into())
}

impl Syntax<'_> {
    /// A type's or trait's path, with its arguments.
    pub fn path(&self, path: &Value) -> String {
        let defined = defining_path(self.docs, &path["id"]);
        let guess = match defined.split("::").collect::<Vec<_>>()[..] {
            ["core" | "alloc" | "std", module, .., name] => format!("std::{module}::{name}"),
            [root, .., name] => format!("{root}::{name}"),
            _ => text(&path["path"]).into(),
        };
        let listed =
            EXPORTED_AS.iter().find_map(|(from, to)| Some(format!("{to}{}", guess.strip_prefix(from)?)));
        let name = self.public_paths.get(&defined).cloned().or(listed).unwrap_or(guess);
        name + &self.arguments(&path["args"])
    }

    fn arguments(&self, arguments: &Value) -> String {
        let (kind, inner) = kind_of(arguments);
        if kind == "parenthesized" {
            return format!("({}) -> {}", self.types(&inner["inputs"]), self.ty(&inner["output"]));
        }
        let plain = join(&inner["args"], ", ", |argument| match kind_of(argument) {
            ("type", ty) => self.ty(ty),
            ("const", constant) => text(&constant["expr"]).into(),
            (_, lifetime) => text(lifetime).into(),
        });
        let named = join(&inner["constraints"], ", ", |it| {
            format!("{} = {}", text(&it["name"]), self.ty(&it["binding"]["equality"]["type"]))
        });
        match (plain.is_empty(), named.is_empty()) {
            (true, true) => String::new(),
            (false, false) => format!("<{plain}, {named}>"),
            _ => format!("<{plain}{named}>"),
        }
    }

    fn types(&self, types: &Value) -> String {
        join(types, " ", |ty| self.ty(ty) + ",")
    }

    /// A type. None is the unit type.
    pub fn ty(&self, ty: &Value) -> String {
        match kind_of(ty) {
            ("", _) => "()".into(),
            ("resolved_path", path) => self.path(path),
            ("generic" | "primitive", name) => text(name).replace("never", "!"),
            ("tuple", types) => format!("({})", self.types(types)),
            ("slice", ty) => format!("[{}]", self.ty(ty)),
            ("array", array) => format!("[{}; {}]", self.ty(&array["type"]), text(&array["len"])),
            ("impl_trait", bounds) => format!("(impl {})", self.bounds(bounds)),
            ("borrowed_ref", it) => {
                let mutable = if it["is_mutable"] == true { " mut" } else { "" };
                format!("&{}{mutable} {}", text(&it["lifetime"]), self.ty(&it["type"]))
            }
            ("dyn_trait", it) => {
                format!(
                    "(dyn {} + {})",
                    join(&it["traits"], " + ", |it| self.path(&it["trait"])),
                    text(&it["lifetime"])
                )
            }
            ("qualified_path", it) => format!("{}::{}", self.ty(&it["self_type"]), text(&it["name"])),
            // The generated code then fails to compile, and names what is missing here.
            (kind, _) => format!("unsupported_{kind}"),
        }
    }

    /// Bounds, joined by `+`.
    pub fn bounds(&self, bounds: &Value) -> String {
        join(bounds, " + ", |bound| match kind_of(bound) {
            ("trait_bound", it) if it["modifier"] == "maybe" => "?Sized".into(),
            ("trait_bound", it) => self.path(&it["trait"]),
            ("use", names) => format!("use<{}>", join(names, ", ", |name| text(kind_of(name).1).into())),
            (_, lifetime) => text(lifetime).into(),
        })
    }

    /// The parameters, and what follows `where`. Each entry ends in a comma.
    pub fn generics(&self, generics: &Value) -> (Vec<String>, String) {
        let parameter = |it: &Value| match kind_of(&it["kind"]) {
            // It stands for an `impl Trait` among the arguments.
            ("type", kind) if kind["is_synthetic"] == true => None,
            ("const", kind) => Some(format!("const {}: {},", text(&it["name"]), self.ty(&kind["type"]))),
            (_, kind) => Some(format!("{}: {},", text(&it["name"]), self.bounds(&kind["bounds"]))),
        };
        let conditions = join(&generics["where_predicates"], " ", |it| match kind_of(it) {
            ("bound_predicate", it) => format!("{}: {},", self.ty(&it["type"]), self.bounds(&it["bounds"])),
            (_, it) => {
                format!("{}: {},", text(&it["lifetime"]), join(&it["outlives"], " + ", |it| text(it).into()))
            }
        });
        (list(&generics["params"]).iter().filter_map(parameter).collect(), conditions)
    }
}
