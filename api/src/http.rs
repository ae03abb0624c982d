//! What every HTTP client in Ropewalk starts from.

/// Chooses the cryptography that TLS uses. It must precede any HTTP client, and is safe to repeat.
pub fn install_tls_provider() {
    // An error means that one is installed already.
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// The start of a client that speaks HTTP and HTTPS.
pub fn client_builder() -> reqwest::ClientBuilder {
    install_tls_provider();
    reqwest::Client::builder()
}
