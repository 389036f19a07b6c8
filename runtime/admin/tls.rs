//! The server's certificate, and how the commands recognise it.

use crate::config::{Config, Tls};
use crate::disk;
use crate::pinning::{provider, trusting};
use anyhow::Context;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ServerConfig};
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn served_certificate(data_dir: &Path) -> PathBuf {
    data_dir.join("certificate.der")
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    disk::read(path, MAX_FILE_BYTES).with_context(|| format!("[tls]: cannot read {}", path.display()))
}

/// Reads a certificate chain, which is never empty.
fn chain(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().ok();
    chain
        .filter(|chain| !chain.is_empty())
        .with_context(|| format!("[tls]: {} has no certificate in PEM", path.display()))
}

#[derive(Clone)]
pub struct Identity {
    pub settings: Arc<ServerConfig>,
    pub certificate: CertificateDer<'static>,
}

impl Identity {
    pub fn load(Tls { cert, key }: &Tls) -> anyhow::Result<Self> {
        let chain = chain(cert)?;
        let secret = PrivateKeyDer::from_pem_slice(&read(key)?).ok();
        let secret =
            secret.with_context(|| format!("[tls]: {} has no unencrypted private key in PEM", key.display()))?;
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let certificate = chain[0].clone();
        let settings = builder.with_no_client_auth().with_single_cert(chain, secret);
        let settings =
            settings.with_context(|| format!("[tls]: {} cannot be used with {}", key.display(), cert.display()))?;
        Ok(Self { settings: settings.into(), certificate })
    }
}

pub fn plain_text_warning(config: &Config) -> Option<String> {
    let listen = &config.server.listen;
    let is_open =
        listen.to_socket_addrs().is_ok_and(|mut all| all.any(|address| !address.ip().to_canonical().is_loopback()));
    (is_open && config.tls.is_none()).then(|| {
        format!("{listen} is beyond loopback, and without TLS tokens and rows travel in the clear; add [tls], or put a TLS proxy in front")
    })
}

/// Trusts the one certificate that this config's server has. Also says whether it has one.
pub fn pinned_client(config: &Path, data_dir: &Path) -> anyhow::Result<(ClientConfig, bool)> {
    let certificate = match disk::read(&served_certificate(data_dir), MAX_FILE_BYTES) {
        Ok(served) => Some(served.into()),
        Err(_) if data_dir.join("address").exists() => None,
        Err(_) => Tls::load(config)?.map(|tls| chain(&tls.cert)).transpose()?.map(|mut chain| chain.swap_remove(0)),
    };
    let has_tls = certificate.is_some();
    Ok((trusting(certificate)?, has_tls))
}
