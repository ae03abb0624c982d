//! What every HTTP client in Ropewalk starts from, and whose certificates the process trusts.

use std::error::Error;
use std::sync::{Arc, LazyLock, PoisonError, RwLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds quickly everywhere")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));
/// Read at the first handshake, so that a process without TLS needs none.
static SYSTEM: LazyLock<Arc<Trust>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(Trust { roots, listed: Vec::new() })
});
static CHOSEN: RwLock<Option<Arc<Trust>>> = RwLock::new(None);

struct Trust {
    roots: RootCertStore,
    /// Those that the operator named. Each also stands for itself.
    listed: Vec<CertificateDer<'static>>,
}

/// The cryptography that TLS uses.
pub fn tls_provider() -> Arc<CryptoProvider> {
    PROVIDER.clone()
}

/// Must precede any HTTP client that is not from [`client_builder`], and is safe to repeat.
pub fn install_tls_provider() {
    // An error means that one is installed already.
    let _ = CryptoProvider::clone(&PROVIDER).install_default();
}

/// From now on, this process's clients trust these certificates in place of the system's authorities.
pub fn trust_only(listed: Vec<CertificateDer<'static>>) -> Result<(), rustls::Error> {
    let mut roots = RootCertStore::empty();
    listed.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
    *CHOSEN.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(Trust { roots, listed }));
    Ok(())
}

/// The start of a client that speaks HTTP/1.1, and HTTP/2 where TLS offers it.
pub fn client_builder() -> reqwest::ClientBuilder {
    offering(&[b"h2", b"http/1.1"], Verifier { also_system: false })
}

/// The start of a client that gives each request under way a connection of its own, so that one
/// that is held back holds back no other.
pub fn http1_client_builder() -> reqwest::ClientBuilder {
    offering(&[b"http/1.1"], Verifier { also_system: false }).http1_only()
}

/// The start of a client for servers outside the cluster, which an admin has named. It trusts the system's
/// authorities beside the cluster's own, and follows no redirect.
#[doc(hidden)]
pub fn outside_client_builder() -> reqwest::ClientBuilder {
    offering(&[b"h2", b"http/1.1"], Verifier { also_system: true })
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("ropewalk/", env!("CARGO_PKG_VERSION")))
}

fn offering(protocols: &[&[u8]], verifier: Verifier) -> reqwest::ClientBuilder {
    let mut config = ClientConfig::builder_with_provider(tls_provider())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth();
    config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
    reqwest::Client::builder().tls_backend_preconfigured(config)
}

/// Why a request failed, with the remedy if TLS is the reason.
pub fn cause(error: &reqwest::Error) -> String {
    let mut innermost: &(dyn Error + 'static) = error;
    // The source of an I/O error skips the error that it wraps.
    while let Some(inner) = match innermost.downcast_ref::<std::io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => innermost.source(),
    } {
        innermost = inner;
    }
    match innermost.downcast_ref() {
        Some(rustls::Error::InvalidMessage(_)) => "it does not speak TLS; use http://".into(),
        Some(rustls::Error::InvalidCertificate(why)) => match why {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                "its certificate is not from a trusted authority; name that authority with --tls-ca".into()
            }
            why => format!("its TLS certificate cannot be accepted: {why}"),
        },
        _ => innermost.to_string(),
    }
}

/// The usual checks, against whatever the process trusts at the time of the handshake.
#[derive(Debug)]
struct Verifier {
    also_system: bool,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let chosen = CHOSEN.read().unwrap_or_else(PoisonError::into_inner).clone();
        let trust = chosen.unwrap_or_else(|| SYSTEM.clone());
        let parsed = ParsedCertificate::try_from(presented)?;
        let algorithms = PROVIDER.signature_verification_algorithms.all;
        let verify = |trust: &Trust| {
            verify_server_cert_signed_by_trust_anchor(&parsed, &trust.roots, chain, now, algorithms)
        };
        match verify(&trust) {
            Err(_) if self.also_system && verify(&SYSTEM).is_ok() => {}
            // `openssl req -x509` marks a self-signed certificate as an authority, which no chain may
            // end in. Its dates have been checked by then.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(why)))
                if format!("{why:?}").contains("CaUsedAsEndEntity") =>
            {
                if !trust.listed.contains(presented) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
            }
            outcome => outcome?,
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
