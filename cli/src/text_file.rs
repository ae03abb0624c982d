//! Small files that people write or copy, as any system's editors save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

const BYTES_MAX: u64 = 4 << 20;

/// UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends. Other bytes become U+FFFD.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(BYTES_MAX + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= BYTES_MAX, "it is too large to be the right file");
    // A byte-order mark overrides this guess.
    let encoding = match bytes[..] {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = encoding.decode(&bytes).0;
    // Ctrl-Z ends a file that DOS tools wrote.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// The certificates in a PEM file, of which there is at least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let parse = || {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect();
        let found = found.ok().context("its PEM is damaged or cut short")?;
        ensure!(!found.is_empty(), "it has no -----BEGIN CERTIFICATE----- line; give the certificate in PEM");
        Ok(found)
    };
    parse().with_context(|| format!("cannot use the certificate in {}", path.display()))
}

/// Has the process's clients trust the certificates in a PEM file, and no others.
pub fn trust(path: &Path) -> Result<()> {
    ropewalk_api::http::trust_only(certificates(path)?)
        .with_context(|| format!("cannot trust the certificates in {}", path.display()))
}
