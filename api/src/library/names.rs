//! The names of collections and files, which must be safe in a path and match on any file system.

use icu_normalizer::ComposingNormalizerBorrowed;

/// What most file systems allow.
pub const NAME_BYTES_MAX: usize = 255;

/// Says why `name` cannot be one part of a path.
pub fn check(name: &str) -> Result<(), String> {
    Err(match name {
        _ if name.trim().is_empty() => "must not be empty".into(),
        _ if name.len() > NAME_BYTES_MAX => format!("has at most {NAME_BYTES_MAX} bytes"),
        "." | ".." => "must not be . or ..".into(),
        _ if name.contains('/') => "must not contain /".into(),
        _ if name.contains(char::is_control) => "must not contain control characters".into(),
        _ => return Ok(()),
    })
}

/// The same for names that differ only in case, or in whether their accents are separate characters.
pub fn key(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    let lower = name.chars().flat_map(char::to_lowercase).map(|it| if it == 'ς' { 'σ' } else { it });
    ComposingNormalizerBorrowed::new_nfc().normalize_iter(lower).collect()
}

/// A file's name without its extension.
pub fn stem(name: &str) -> &str {
    name.rsplit_once('.').map(|it| it.0).filter(|stem| !stem.trim().is_empty()).unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_from_windows_and_macos_match() {
        assert_eq!(key("Łódź ÉTÉ"), key("ło\u{301}dz\u{301} e\u{301}te\u{301}"));
        assert_ne!(key("ete"), key("été"));
    }

    #[test]
    fn a_name_cannot_leave_its_folder() {
        for name in ["", " ", ".", "..", "a/b", "/", "a\0", "a\nb", &"é".repeat(128)] {
            assert!(check(name).is_err(), "{name:?}");
        }
        assert_eq!(["...", "a..b", ".a", "a\\b"].map(check), [const { Ok(()) }; 4]);
    }
}
