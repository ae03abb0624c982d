//! Finds what a source file names at the root of its crate.

use std::collections::BTreeSet;

/// Words and single marks, without comments.
fn tokens(source: &str) -> Vec<&str> {
    let is_in_word = |letter: char| letter.is_alphanumeric() || letter == '_';
    let mut tokens = Vec::new();
    for mut rest in source.lines().map(str::trim).filter(|line| !line.starts_with("//")) {
        while let Some(first) = rest.chars().next() {
            let word = rest.find(|letter| !is_in_word(letter)).unwrap_or(rest.len());
            let length = if rest.starts_with("::") { 2 } else { word.max(first.len_utf8()) };
            tokens.push(&rest[..length]);
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

/// The first name of each path that starts at the root. The file's module is `depth` below that.
pub fn from_root(source: &str, mut depth: usize) -> BTreeSet<&str> {
    let (tokens, mut names) = (tokens(source), BTreeSet::new());
    for at in 0..tokens.len() {
        let rest = &tokens[at..];
        // A file's tests come last in it.
        depth += usize::from(rest.starts_with(&["mod", "tests", "{"]));
        let ups = rest.chunks(2).take_while(|pair| *pair == ["super", "::"]).count();
        match rest {
            ["crate", "::", path @ ..] => names.extend(heads(path)),
            _ if ups == depth => names.extend(heads(&rest[2 * ups..])),
            _ => {}
        }
    }
    names
}

/// `a` of `a::b`, and `a` and `c` of `{a::b, c}`.
fn heads<'a>(path: &[&'a str]) -> Vec<&'a str> {
    if path[0] != "{" {
        return vec![path[0]];
    }
    let (mut heads, mut open) = (Vec::new(), 0);
    for pair in path.windows(2) {
        open += i32::from(pair[0] == "{") - i32::from(pair[0] == "}");
        match (open, pair[0]) {
            (0, _) => break,
            (1, "{" | ",") if pair[1] != "}" => heads.push(pair[1]),
            _ => {}
        }
    }
    heads
}
