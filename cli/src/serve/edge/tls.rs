//! The process's certificate and the authorities that it trusts, read again when their files change.

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use axum::http::Uri;
use prometheus::{IntGauge, Registry};
use ropewalk_api::http::tls_provider;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio_rustls::TlsAcceptor;

use crate::serve::flags::EdgeFlags;
use crate::text_file;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Certificates {
    /// The certificate's file and the key's.
    pair: Option<(PathBuf, PathBuf)>,
    authorities: Option<PathBuf>,
    current: RwLock<Option<Arc<CertifiedKey>>>,
    /// What the files held before they were first loaded.
    first: Vec<Option<String>>,
}

impl Certificates {
    pub fn load(flags: &EdgeFlags) -> Result<Arc<Self>> {
        ensure!(flags.tls_cert.is_some() || flags.tls_key.is_none(), "--tls-key needs its --tls-cert");
        let pair = flags.tls_cert.clone().map(|file| (file.clone(), flags.tls_key.clone().unwrap_or(file)));
        let mut loaded =
            Self { pair, authorities: flags.tls_ca.clone(), current: RwLock::default(), first: Vec::new() };
        loaded.first = loaded.contents();
        loaded.reload().map(|()| Arc::new(loaded))
    }

    pub fn scheme(&self) -> &'static str {
        if self.pair.is_some() { "https" } else { "http" }
    }

    /// `None` if the port speaks plain HTTP.
    pub fn acceptor(self: &Arc<Self>) -> Result<Option<TlsAcceptor>> {
        let mut config = ServerConfig::builder_with_provider(tls_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(self.pair.is_some().then(|| Arc::new(config).into()))
    }

    /// Whether a member that calls `url` would find its host in the certificate, or needs none.
    pub fn covers(&self, url: &str) -> bool {
        let (Some(current), uri) = (self.current(), url.parse::<Uri>().unwrap_or_default()) else {
            return true;
        };
        let check = || {
            let name = ServerName::try_from(uri.host()?.trim_matches(['[', ']'])).ok()?;
            let parsed = ParsedCertificate::try_from(current.end_entity_cert().ok()?).ok()?;
            rustls::client::verify_server_name(&parsed, &name).ok()
        };
        check().is_some()
    }

    /// Reloads on SIGHUP, and when the files have changed and then held still, since a renewal writes two.
    pub fn follow(self: Arc<Self>, registry: &Registry) -> Result<()> {
        let mut hangups = signal(SignalKind::hangup()).context("cannot listen for signals")?;
        let help = "Whether the certificates' files could be used when they were last read";
        let healthy = IntGauge::new("ropewalk_tls_last_reload_successful", help)?;
        registry.register(Box::new(healthy.clone()))?;
        healthy.set(1);
        tokio::spawn(async move {
            let (mut tried, mut seen) = (self.first.clone(), self.first.clone());
            loop {
                let asked = tokio::select! {
                    _ = hangups.recv() => true,
                    () = tokio::time::sleep(LOOK_INTERVAL), if !seen.is_empty() => false,
                };
                let (reading, loading) = (self.clone(), self.clone());
                let Ok(found) = spawn_blocking(move || reading.contents()).await else { return };
                let settled = std::mem::replace(&mut seen, found) == seen;
                if seen.is_empty() || !(asked || settled && seen != tried) {
                    continue;
                }
                tried.clone_from(&seen);
                let Ok(outcome) = spawn_blocking(move || loading.reload()).await else { return };
                healthy.set(outcome.is_ok().into());
                match outcome {
                    Ok(()) => tracing::info!("reloaded the certificates"),
                    Err(error) => tracing::error!("keeping the certificates that were in use: {error:#}"),
                }
            }
        });
        Ok(())
    }

    fn current(&self) -> Option<Arc<CertifiedKey>> {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Times and inodes would miss some ways of replacing a file.
    fn contents(&self) -> Vec<Option<String>> {
        let files =
            self.pair.iter().flat_map(|(certificate, key)| [certificate, key]).chain(&self.authorities);
        files.map(|file| text_file::read(file).ok()).collect()
    }

    /// Changes nothing unless every file can be used.
    fn reload(&self) -> Result<()> {
        let pair = self.pair.as_ref().map(read_pair).transpose()?;
        self.authorities.as_deref().map(text_file::trust).transpose()?;
        *self.current.write().unwrap_or_else(PoisonError::into_inner) = pair.map(Arc::new);
        Ok(())
    }
}

fn read_pair((certificate, key): &(PathBuf, PathBuf)) -> Result<CertifiedKey> {
    let chain = text_file::certificates(certificate)?;
    let pair = || {
        let text = text_file::read(key)?;
        ensure!(!text.contains("ENCRYPTED"), "it has a passphrase; remove that with `openssl pkey`");
        let secret = PrivateKeyDer::from_pem_slice(text.as_bytes()).ok();
        let secret = secret.context("it holds no private key in PEM; name the key's file with --tls-key")?;
        CertifiedKey::from_der(chain, secret, &tls_provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                anyhow!("it does not belong to the first certificate in {}", certificate.display())
            }
            rustls::Error::InvalidCertificate(why) => {
                anyhow!("{} is not valid: {why}", certificate.display())
            }
            _ => anyhow!("give RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519"),
        })
    };
    pair().with_context(|| format!("cannot use the key in {}", key.display()))
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.current()
    }
}
