//! The code that uses one item.

use serde_json::Value;

use crate::syntax::{Syntax, join, kind_of, list, text};

/// What a function belongs to: a type or a trait, or nothing.
#[derive(Default)]
struct Owner {
    /// What comes before the function's name in a call.
    prefix: String,
    /// What `Self` stands for.
    ty: String,
    generics: (Vec<String>, String),
}

fn is_exhaustive(item: &Value) -> bool {
    !list(&item["attrs"]).iter().any(|it| it.to_string().contains("non_exhaustive"))
}

fn names(generics: &Value) -> impl Iterator<Item = &str> {
    list(&generics["params"]).iter().map(|it| text(&it["name"]))
}

impl Syntax<'_> {
    fn item(&self, id: &Value) -> &Value {
        &self.docs["index"][id.to_string()]
    }

    /// Items and statements, each of which compiles only if some part of `item` is unchanged.
    pub fn uses_of(&self, path: &str, item: &Value) -> Vec<String> {
        let (kind, inner) = kind_of(&item["inner"]);
        let (parameters, conditions) = self.generics(&inner["generics"]);
        let ty = format!("{path}<{}>", names(&inner["generics"]).collect::<Vec<_>>().join(", "));
        let taking = |body: String| {
            format!("fn f<{}>(it: &{ty}) where {conditions} {{ {body} }}", parameters.concat())
        };
        let mut uses = match kind {
            "function" => vec![self.call(path, inner, &Owner::default())],
            "constant" | "static" => {
                vec![format!("fn f() {{ let _: &{} = &{path}; }}", self.ty(&inner["type"]))]
            }
            "type_alias" => vec![taking(format!("let _: &{} = it;", self.ty(&inner["type"])))],
            "struct" => vec![taking(format!("match it {{ {} }}", self.arm(path, item)))],
            "enum" => {
                let arm = |id: &Value| {
                    self.arm(&format!("{path}::{}", text(&self.item(id)["name"])), self.item(id))
                };
                let rest = if is_exhaustive(item) { "" } else { "_ => {}" };
                vec![taking(format!("match it {{ {} {rest} }}", join(&inner["variants"], " ", arm)))]
            }
            "trait" => self.uses_of_trait(path, inner),
            _ => Vec::new(),
        };
        let mut traits = Vec::new();
        for block in list(&inner["impls"]).iter().map(|id| &self.item(id)["inner"]["impl"]) {
            if block["trait"].is_null() {
                uses.extend(self.uses_of_methods(block));
            } else {
                traits.extend(self.implemented(block));
            }
        }
        traits.sort();
        uses.extend(traits.chunk_by(|a, b| a.0 == b.0).map(|all| {
            let bounds: Vec<_> = all.iter().map(|it| &*it.1).collect();
            format!("fn f<T: {}>() {{}} let _ = f::<{}>;", bounds.join(" + "), all[0].0)
        }));
        uses.into_iter().map(|code| code.replace("<>", "").replace("where  {", "{")).collect()
    }

    /// Matches a struct or a variant with all its public fields, and states their types.
    fn arm(&self, path: &str, item: &Value) -> String {
        let (shape, inner) = kind_of(&kind_of(&item["inner"]).1["kind"]);
        let ids = list(if shape == "tuple" { inner } else { &inner["fields"] });
        let is_whole =
            is_exhaustive(item) && inner["has_stripped_fields"] != true && !ids.contains(&Value::Null);
        let (mut pattern, mut body) = (String::new(), String::new());
        for (number, field) in ids.iter().filter(|id| !id.is_null()).map(|id| self.item(id)).enumerate() {
            pattern += &format!("{}: a{number}, ", text(&field["name"]));
            body += &format!("let _: &{} = a{number}; ", self.ty(&field["inner"]["struct_field"]));
        }
        format!("{path} {{ {pattern}{} }} => {{ {body}}}", if is_whole { "" } else { ".." })
    }

    /// A type and a trait of the standard library, serde or the workspace that it implements.
    fn implemented(&self, block: &Value) -> Option<(String, String)> {
        let (mut ty, mut name) = (self.ty(&block["for"]), self.path(&block["trait"]));
        name = name.replace("& ", "&'static ");
        let is_promised = match name.strip_prefix("std::") {
            Some(name) if name.starts_with("marker") => {
                ["Send", "Sync", "Copy"].iter().any(|it| name.ends_with(it))
            }
            Some(_) => block["is_synthetic"] != true,
            None => name.starts_with("serde::") || name.starts_with("ropewalk"),
        };
        for parameter in names(&block["generics"]) {
            parameter.starts_with('\'').then_some(())?;
            (ty, name) = (ty.replace(parameter, "'static"), name.replace(parameter, "'static"));
        }
        (is_promised && block["blanket_impl"].is_null() && block["is_negative"] != true).then_some((ty, name))
    }

    fn uses_of_methods(&self, block: &Value) -> Vec<String> {
        let ty = self.ty(&block["for"]);
        let owner = Owner { prefix: format!("<{ty}>::"), ty, generics: self.generics(&block["generics"]) };
        let member = |item: &Value| match kind_of(&item["inner"]) {
            ("function", function) => self.call(text(&item["name"]), function, &owner),
            (_, constant) => {
                let ty = self.ty(&constant["type"]).replace("Self", &owner.ty);
                format!("fn f() {{ let _: &{ty} = &{}{}; }}", owner.prefix, text(&item["name"]))
            }
        };
        list(&block["items"]).iter().map(|id| member(self.item(id))).collect()
    }

    /// Calls each method, and implements the trait with no more than it requires.
    fn uses_of_trait(&self, path: &str, definition: &Value) -> Vec<String> {
        let generics = (vec![format!("This: {path},")], String::new());
        let owner = Owner { prefix: format!("<This as {path}>::"), ty: "This".into(), generics };
        let (mut uses, mut required) = (Vec::new(), String::new());
        for item in list(&definition["items"]).iter().map(|id| self.item(id)) {
            let (name, (kind, inner)) = (text(&item["name"]), kind_of(&item["inner"]));
            if kind != "function" {
                required += &if kind == "assoc_type" {
                    format!("type {name} = (); ")
                } else {
                    format!("unsupported_{kind}")
                };
                continue;
            }
            uses.push(self.call(name, inner, &owner));
            if inner["has_body"] != true {
                let (parameters, conditions) = self.generics(&inner["generics"]);
                let inputs = join(&inner["sig"]["inputs"], ", ", |input| {
                    format!("{}: {}", if input[0] == "self" { "self" } else { "_" }, self.ty(&input[1]))
                });
                let (parameters, output) = (parameters.concat(), self.ty(&inner["sig"]["output"]));
                required += &format!(
                    "fn {name}<{parameters}>({inputs}) -> {output} where {conditions} {{ loop {{}} }} "
                );
            }
        }
        let above = self.bounds(&definition["bounds"]);
        uses.push(format!("struct Own<S>(S); impl<S> {path} for Own<S> where Self: {above} {{ {required}}}"));
        uses
    }

    /// A function with the same signature, which calls this one.
    fn call(&self, name: &str, function: &Value, owner: &Owner) -> String {
        let (own, conditions) = self.generics(&function["generics"]);
        let mut parameters = [&owner.generics.0[..], &own].concat();
        let mut inputs: Vec<_> =
            list(&function["sig"]["inputs"]).iter().map(|input| self.ty(&input[1])).collect();
        let mut output = self.ty(&function["sig"]["output"]);
        // Outside a method, a result is not taken to borrow from the first argument.
        if function["sig"]["inputs"][0][0] == "self" && inputs[0].starts_with("& ") {
            parameters.push("'this,".into());
            inputs[0] = inputs[0].replacen('&', "&'this", 1);
            output = output.replace("& ", "&'this ").replace("'_", "'this");
        }
        if inputs.is_empty() {
            output = output.replace("Self", &owner.ty).replace("'_", "'static");
        }
        parameters.sort_by_key(|parameter| !parameter.starts_with('\''));
        let declared: String =
            inputs.iter().enumerate().map(|(number, ty)| format!("a{number}: {ty}, ")).collect();
        let passed: String = (0..inputs.len()).map(|number| format!("a{number}, ")).collect();
        let (qualifier, suffix) = match &function["header"] {
            header if header["is_async"] == true => ("async ", ".await"),
            header if header["is_const"] == true => ("const ", ""),
            _ => ("", ""),
        };
        let (parameters, Owner { prefix, ty, generics: (_, inherited) }) = (parameters.concat(), owner);
        let head =
            format!("{qualifier}fn f<{parameters}>({declared}) -> {output} where {inherited}{conditions}");
        format!("{head} {{ {prefix}{name}({passed}){suffix} }}").replace("Self", ty)
    }
}
