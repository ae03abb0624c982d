//! Text as search sees it. The index is made with this, so a change needs a cluster version.

use std::collections::BTreeSet;

use crate::catalog::access::words;

/// A longer term is indexed by its start.
const TERM_CHARS_MAX: usize = 24;

/// The terms of a query: "Lecture10" is two, and "O'Brien" is one.
pub fn wanted(text: &str) -> Vec<String> {
    let mut terms = Vec::new();
    // Folding takes a bounded length at a time.
    for word in text.split_whitespace().map(words::fold) {
        let mut last = None;
        for character in word.chars() {
            let is_digit = (character != ' ').then(|| character.is_numeric());
            if std::mem::replace(&mut last, is_digit) != is_digit && is_digit.is_some() {
                terms.push(String::new());
            }
            if let Some(term) = terms.last_mut().filter(|_| is_digit.is_some()) {
                match plain(character) {
                    Some(letters) => term.push_str(letters),
                    None => term.push(character),
                }
            }
        }
    }
    for term in &mut terms {
        term.truncate(term.char_indices().nth(TERM_CHARS_MAX).map_or(term.len(), |it| it.0));
    }
    terms
}

/// The terms under which a text is found. "O'Brien" has those of "obrien", "o" and "brien".
pub fn of(text: &str) -> BTreeSet<String> {
    let mut terms = BTreeSet::from_iter(wanted(text));
    for word in text.split_whitespace().filter(|word| word.contains(['\'', '’'])) {
        terms.extend(word.split(['\'', '’']).flat_map(wanted));
    }
    terms
}

pub fn joined(terms: BTreeSet<String>) -> String {
    Vec::from_iter(terms).join(" ")
}

/// Letters whose strokes and ligatures Unicode does not take apart.
fn plain(letter: char) -> Option<&'static str> {
    Some(match letter {
        'ł' => "l",
        'ø' => "o",
        'đ' | 'ð' => "d",
        'ħ' => "h",
        'ı' => "i",
        'ŧ' => "t",
        'æ' => "ae",
        'œ' => "oe",
        'þ' => "th",
        _ => return None,
    })
}
