//! Titles as they are searched and sorted.

use icu_normalizer::DecomposingNormalizerBorrowed;

/// One character can decompose into many.
const FOLDED_CHARS_MAX: usize = 1500;
const SORT_KEY_BYTES_MAX: usize = 120;

/// The words of `text` with a space between each two, in small letters and without accents.
pub fn fold(text: &str) -> String {
    let decomposed = DecomposingNormalizerBorrowed::new_nfkd().normalize_iter(text.chars());
    let mut spaced = String::new();
    for character in decomposed.flat_map(char::to_lowercase).take(FOLDED_CHARS_MAX) {
        match character {
            '\u{300}'..='\u{36f}' | '\'' | '’' => {}
            'ß' => spaced.push_str("ss"),
            'ς' => spaced.push('σ'),
            _ if !character.is_alphanumeric() => spaced.push(' '),
            _ if is_unspaced(character) => spaced.extend([' ', character, ' ']),
            _ => spaced.push(character),
        }
    }
    spaced.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Thai, Lao, kana and Han are written without spaces, so each character counts as a word.
fn is_unspaced(character: char) -> bool {
    matches!(character, '\u{e00}'..='\u{eff}' | '\u{3040}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}')
}

/// Whether each of the `wanted` words begins a word of a folded title.
pub fn matches(title: &str, wanted: &[&str]) -> bool {
    wanted.iter().all(|wanted| title.split(' ').any(|word| word.starts_with(wanted)))
}

/// Bytes that sort as folded titles should, with "part 2" before "part 10". None of them is zero.
pub fn sort_key(title: &str) -> Vec<u8> {
    let mut key = Vec::new();
    for run in title.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()) {
        if run[0].is_ascii_digit() {
            let digits = &run[run.iter().take_while(|&&digit| digit == b'0').count()..];
            key.extend([b'0', u8::try_from(digits.len() + 1).unwrap_or(u8::MAX)]);
            key.extend(digits);
        } else {
            key.extend(run);
        }
    }
    key.truncate(SORT_KEY_BYTES_MAX);
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_accents_and_punctuation_do_not_count() {
        assert_eq!(fold("  L'Été à STRAßBURG: ﬁn (２)"), "lete a strassburg fin 2");
        assert_eq!(fold("E\u{301}te\u{301}"), fold("Été"));
    }

    #[test]
    fn a_word_is_found_by_its_start_and_unspaced_text_anywhere() {
        let finds = |title, query| matches(&fold(title), &fold(query).split(' ').collect::<Vec<_>>());
        assert!(finds("Linear Algebra, part 12", "alg LIN 1"));
        assert!(!finds("Linear Algebra", "gebra") && !finds("Linear Algebra", "linear maps"));
        assert!(finds("線形代数入門", "代数"));
    }

    #[test]
    fn numbers_sort_by_their_value() {
        let titles = ["7 days", "Part", "Part 0", "part 2", "Part 003", "Part 10", "Part 10b", "Parts"];
        assert!(titles.map(|title| sort_key(&fold(title))).is_sorted_by(|one, next| one < next));
    }
}
