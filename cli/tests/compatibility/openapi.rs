//! Compares two OpenAPI descriptions as a client of the older one would feel the difference.

use serde_json::{Map, Value};

/// Deeper than any schema goes, unless it refers to itself.
const DEPTH_MAX: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Way {
    /// The server may come to accept more.
    Request,
    /// The server may come to send more fields, but no value that the client can't read.
    Answer,
}

struct Pair<'a> {
    old: &'a Value,
    new: &'a Value,
}

/// A sentence for each thing that `old` offered and `new` does not.
pub fn breaks(old: &Value, new: &Value) -> Vec<String> {
    let mut found = Vec::new();
    for (path, methods) in entries(&old["paths"]) {
        for (method, operation) in entries(methods) {
            let own = Pair { old, new }.operation(operation, &new["paths"][path][method]);
            found.extend(own.iter().map(|it| format!("{method} {path}: {it}")));
        }
    }
    found
}

fn entries(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

/// A list, or a single value as a list of one.
fn list(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        Value::Null => &[],
        one => std::slice::from_ref(one),
    }
}

fn is_subset(part: &Value, whole: &Value) -> bool {
    list(part).iter().all(|item| list(whole).contains(item))
}

/// A schema with its reference followed, and the parts of its `allOf` joined.
fn resolve(description: &Value, schema: &Value) -> Value {
    if let Some(reference) = schema["$ref"].as_str() {
        return resolve(description, description.pointer(&reference[1..]).unwrap());
    }
    let mut joined: Map<_, _> = schema.as_object().cloned().unwrap_or_default();
    for part in list(&joined.remove("allOf").unwrap_or_default()) {
        for (key, value) in entries(&resolve(description, part)) {
            match (joined.get_mut(key), value) {
                (Some(Value::Object(own)), Value::Object(more)) => own.extend(more.clone()),
                (Some(Value::Array(own)), Value::Array(more)) => own.extend(more.clone()),
                _ => drop(joined.insert(key.clone(), value.clone())),
            }
        }
    }
    joined.into()
}

impl Pair<'_> {
    fn operation(&self, old: &Value, new: &Value) -> Vec<String> {
        if new.is_null() {
            return vec!["the route is gone".into()];
        }
        let mut found = Vec::new();
        let twin = |operation: &Value, of: &Value| {
            let is_twin = |it: &&Value| it["name"] == of["name"] && it["in"] == of["in"];
            list(&operation["parameters"]).iter().find(is_twin).cloned().unwrap_or_default()
        };
        for parameter in list(&old["parameters"]) {
            let (place, now) = (parameter["name"].to_string(), twin(new, parameter));
            found.extend(self.schema(Way::Request, &place, &parameter["schema"], &now["schema"], 0));
        }
        for parameter in list(&new["parameters"]) {
            if parameter["required"] == true && twin(old, parameter)["required"] != true {
                found.push(format!("{} is now required", parameter["name"]));
            }
        }
        if new["requestBody"]["required"] == true && old["requestBody"]["required"] != true {
            found.push("a body is now required".into());
        }
        found.extend(self.message(Way::Request, "the body", &old["requestBody"], &new["requestBody"]));
        for (status, answer) in entries(&old["responses"]) {
            found.extend(self.message(Way::Answer, status, answer, &new["responses"][status]));
        }
        found
    }

    fn message(&self, way: Way, place: &str, old: &Value, new: &Value) -> Vec<String> {
        if !old.is_null() && new.is_null() {
            return vec![format!("{place} is gone")];
        }
        let mut found = Vec::new();
        for kind in ["content", "headers"] {
            for (name, part) in entries(&old[kind]) {
                let (place, now) = (format!("{place} {name}"), &new[kind][name]);
                found.extend(now.is_null().then(|| format!("{place} is gone")));
                found.extend(self.schema(way, &place, &part["schema"], &now["schema"], 0));
            }
        }
        found
    }

    fn schema(&self, way: Way, place: &str, old: &Value, new: &Value, depth: usize) -> Vec<String> {
        if !old.is_object() || depth > DEPTH_MAX {
            return Vec::new();
        }
        if new.is_null() {
            return vec![format!("{place} is gone")];
        }
        let (old, new) = (resolve(self.old, old), resolve(self.new, new));
        let below = |place: &str, old: &Value, new: &Value| self.schema(way, place, old, new, depth + 1);
        // What is sent must be among what is understood.
        let (sent, understood) = if way == Way::Request { (&old, &new) } else { (&new, &old) };
        let allows = |key: &str| {
            understood[key].is_null() || !sent[key].is_null() && is_subset(&sent[key], &understood[key])
        };
        let bounds = |key: &str, sign: f64| {
            let (sent, understood) = (sent[key].as_f64(), understood[key].as_f64());
            understood.is_none_or(|limit| sent.is_some_and(|sent| sign * sent <= sign * limit))
        };
        let fits = |old: &Value, new: &Value| below(place, old, new).is_empty();
        let (old_kinds, new_kinds) = (list(&old["oneOf"]), list(&new["oneOf"]));
        let checks = [
            ("type", allows("type") && old["format"] == new["format"]),
            ("values", allows("enum") && (new["enum"].is_null() || is_subset(&old["enum"], &new["enum"]))),
            ("required fields", is_subset(&understood["required"], &sent["required"])),
            ("pattern", allows("pattern")),
            ("upper bound", bounds("maximum", 1.0) && bounds("maxLength", 1.0)),
            ("lower bound", bounds("minimum", -1.0) && bounds("minLength", -1.0)),
            ("alternatives", old_kinds.iter().all(|old| new_kinds.iter().any(|new| fits(old, new)))),
            ("alternatives", way == Way::Request || new_kinds.len() == old_kinds.len()),
        ];
        let failed = checks.iter().filter(|check| !check.1);
        let mut found: Vec<_> = failed.map(|check| format!("{place} has changed its {}", check.0)).collect();
        for (name, field) in entries(&old["properties"]) {
            found.extend(below(&format!("{place}.{name}"), field, &new["properties"][name]));
        }
        for key in ["items", "additionalProperties"] {
            found.extend(below(&format!("{place}[]"), &old[key], &new[key]));
        }
        found
    }
}
