//! Settings from a TOML file.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Arg;
use toml::{Spanned, Value};

use super::environment::ALONE;
use super::{Given, Layer, check, flag_of, is_list, is_path, key_of, suggestion};

/// Every key is checked, also one that is overridden or that this command has no use for.
pub fn read(settings: &[&Arg], path: &Path) -> Result<Layer> {
    let text = crate::text_file::read(path)?;
    let line_at = |offset: usize| text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        let hint = syntax_hint(text.lines().nth(line - 1).unwrap_or_default());
        anyhow!("line {line}: {}{hint}", error.message().trim())
    })?;
    let mut layer = Layer::new();
    for (key, value) in table {
        let (line, key) = (line_at(key.span().start), key.into_inner());
        let setting = find(settings, &key, &value).with_context(|| format!("line {line}"))?;
        let values = values(setting, value, path).with_context(|| format!("line {line}: {key}"))?;
        layer.insert(
            flag_of(setting).into(),
            Given { source: format!("{}, line {line}", path.display()), values },
        );
    }
    Ok(layer)
}

fn syntax_hint(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        "; use straight quotes"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        "; the line has a no-break space or the like, so type its spaces again"
    } else if line.contains('\\') {
        "; text with a backslash goes in 'single quotes'"
    } else {
        "; a line is written as key = \"value\""
    }
}

fn find<'a>(settings: &[&'a Arg], key: &str, value: &Value) -> Result<&'a Arg> {
    let keyed = || settings.iter().copied().filter(|setting| flag_of(setting) != "config");
    if let Some(setting) = keyed().find(|setting| key_of(setting) == key) {
        return Ok(setting);
    }
    let variable = format!("ROPEWALK_{}", key.to_uppercase().replace('-', "_"));
    ensure!(!ALONE.contains(&variable.as_str()), "{key} is not read from the file; set {variable}");
    ensure!(!value.is_table(), "the file has no sections; remove [{key}]");
    match suggestion(key, keyed().map(key_of)) {
        near if near.is_empty() => bail!("there is no key {key}; `ropewalk serve --help` lists the settings"),
        near => bail!("there is no key {key}{near}"),
    }
}

fn values(setting: &Arg, value: Value, file: &Path) -> Result<Vec<OsString>> {
    let items = match value {
        Value::Array(items) if is_list(setting) => items,
        single => vec![single],
    };
    let text = |item| match item {
        Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            bail!("the value is not valid text; save the file as UTF-8")
        }
        Value::String(text) if is_path(setting) && !text.is_empty() => {
            Ok(file.parent().unwrap_or(file).join(text).into())
        }
        Value::String(text) => Ok(text.trim().into()),
        Value::Array(_) | Value::Table(_) => bail!("give one value, in quotes"),
        other => Ok(other.to_string().into()),
    };
    let values = items.into_iter().map(text).collect::<Result<Vec<OsString>>>()?;
    check(setting, &values).map(|()| values)
}
