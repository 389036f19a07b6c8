//! The server's certificate, and how the commands recognise it.

use crate::config::{Config, Tls};
use crate::disk;
use anyhow::Context;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, ServerConfig, SignatureScheme};
use std::net::ToSocketAddrs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[expect(deprecated, reason = "the drivers use ring too, and a second library would only lengthen the build")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn served_certificate(data_dir: &Path) -> PathBuf {
    data_dir.join("certificate.der")
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    disk::read(path, MAX_FILE_BYTES).with_context(|| format!("[tls]: cannot read {}", path.display()))
}

/// It is never empty.
fn chain(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().ok();
    chain
        .filter(|chain| !chain.is_empty())
        .with_context(|| format!("[tls]: {} has no certificate in PEM", path.display()))
}

#[derive(Clone)]
pub struct Identity {
    pub settings: Arc<ServerConfig>,
    pub(super) certificate: CertificateDer<'static>,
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

/// A command reaches the server by its address, which its certificate seldom names.
#[derive(Debug)]
struct Pinned(Option<CertificateDer<'static>>, Arc<CryptoProvider>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let other = || rustls::Error::General("it has another certificate than this config's server".into());
        (self.0.as_ref() == Some(shown)).then(ServerCertVerified::assertion).ok_or_else(other)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.1.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.1.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.1.signature_verification_algorithms.supported_schemes()
    }
}

/// Trusts the one certificate that this config's server has. Also says whether it has one.
pub fn pinned_client(config: &Path, data_dir: &Path) -> anyhow::Result<(ClientConfig, bool)> {
    let certificate = match disk::read(&served_certificate(data_dir), MAX_FILE_BYTES) {
        Ok(served) => Some(served.into()),
        Err(_) if data_dir.join("address").exists() => None,
        Err(_) => Tls::load(config)?.map(|tls| chain(&tls.cert)).transpose()?.map(|mut chain| chain.swap_remove(0)),
    };
    let (has_tls, builder) = (certificate.is_some(), ClientConfig::builder_with_provider(provider()));
    let builder = builder.with_safe_default_protocol_versions()?.dangerous();
    Ok((
        builder.with_custom_certificate_verifier(Arc::new(Pinned(certificate, provider()))).with_no_client_auth(),
        has_tls,
    ))
}
