//! TLS between CeMon and switches. Each side proves itself with a certificate from one authority.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::failure::Failure;
use super::files;
use super::files::about as bad;

#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    pub(crate) connector: TlsConnector,
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, Failure> {
    let key = files::read(path, files::SETTINGS, |bytes| Ok(PrivateKeyDer::from_pem_slice(bytes)))?;
    key.map_err(|_| bad(path, "there is no unencrypted private key in PEM in this file"))
}

#[allow(
    deprecated,
    reason = "it lacks post-quantum key exchange, but the other provider needs more than a C compiler to build"
)]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn unfit(cert: &Path, key: &Path, error: Error) -> Failure {
    match error {
        Error::InvalidCertificate(why) => bad(cert, format_args!("this certificate {}", flaw(&why))),
        _ => bad(cert, format_args!("it cannot be used with the key {}: {error}", key.display())),
    }
}

/// An HTTP client that uses no proxy, and trusts the authorities in `ca`. An answer with an error status is no failure to it.
pub(crate) fn agent(ca: Option<&Path>, timeout: std::time::Duration) -> Result<ureq::Agent, Failure> {
    let roots = ca.map(certificates).transpose()?.unwrap_or_default();
    let roots = RootCerts::from(roots.iter().map(|root| Certificate::from_der(root).to_owned()));
    let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(provider()).root_certs(roots).build();
    let config = ureq::Agent::config_builder().proxy(None).http_status_as_error(false).tls_config(tls);
    Ok(config.timeout_global(Some(timeout)).build().into())
}

/// The TLS acceptor for the API, whose clients show a token and no certificate.
pub(crate) fn https_acceptor(cert: &Path, key: &Path) -> Result<TlsAcceptor, Failure> {
    let (chain, secret) = (certificates(cert)?, private_key(key)?);
    let server = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let server = server.and_then(|server| server.with_no_client_auth().with_single_cert(chain, secret));
    server.map(|server| Arc::new(server).into()).map_err(|error| unfit(cert, key, error))
}

fn authority(ca: &Path) -> Result<Arc<RootCertStore>, Failure> {
    let mut roots = RootCertStore::empty();
    certificates(ca)?.into_iter().try_for_each(|root| roots.add(root)).map_err(|error| bad(ca, error))?;
    Ok(Arc::new(roots))
}

/// The TLS settings for NATS servers, which are checked by name, and may want a certificate and its key.
pub(crate) fn nats_tls(ca: &Path, own: Option<(&Path, &Path)>) -> Result<ClientConfig, Failure> {
    let client = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let client = client.map_err(|error| bad(ca, error))?.with_root_certificates(authority(ca)?);
    let Some((cert, key)) = own else { return Ok(client.with_no_client_auth()) };
    client.with_client_auth_cert(certificates(cert)?, private_key(key)?).map_err(|error| unfit(cert, key, error))
}

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Failure> {
    let found = files::read(path, files::SETTINGS, |bytes| {
        Ok(CertificateDer::pem_slice_iter(bytes).collect::<Result<Vec<_>, _>>())
    })?;
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| bad(path, "there is no certificate in PEM in this file"))
}

impl Tls {
    pub(crate) fn load(cert: &Path, key: &Path, ca: &Path) -> Result<Self, Failure> {
        let chain = certificates(cert)?;
        let (secret, roots) = (private_key(key)?, authority(ca)?);

        let provider = provider();
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::clone(&roots), Arc::clone(&provider))
            .build()
            .map_err(|error| bad(ca, error))?;
        let unfit = |error| unfit(cert, key, error);
        let server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(unfit)?;
        let server = server
            .with_client_cert_verifier(clients)
            .with_single_cert(chain.clone(), secret.clone_key())
            .map_err(unfit)?;
        let algorithms = provider.signature_verification_algorithms;
        let client =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().map_err(unfit)?;
        let client =
            client.dangerous().with_custom_certificate_verifier(Arc::new(SignedByAuthority { roots, algorithms }));
        let client = client.with_client_auth_cert(chain, secret).map_err(unfit)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

/// What went wrong in a handshake, in an operator's words.
pub(crate) fn explain(error: &std::io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
        Some(Error::InvalidMessage(_)) => "it speaks plain text, and not TLS".to_owned(),
        Some(Error::NoCertificatesPresented) => "it sent no certificate".to_owned(),
        Some(Error::InvalidCertificate(why)) => format!("its certificate {}", flaw(why)),
        Some(Error::AlertReceived(AlertDescription::UnknownCA)) => {
            "it does not trust the CA of CeMon's certificate".to_owned()
        }
        Some(Error::AlertReceived(AlertDescription::CertificateExpired)) => {
            "it says that CeMon's certificate has expired".to_owned()
        }
        Some(Error::AlertReceived(AlertDescription::ProtocolVersion)) => "it speaks neither TLS 1.2 nor 1.3".to_owned(),
        Some(Error::AlertReceived(alert)) => format!("it refused CeMon's certificate or settings ({alert:?})"),
        Some(Error::PeerIncompatible(why)) => {
            format!("it offers no TLS version, cipher or signature that CeMon has; TLS 1.2 is the oldest ({why:?})")
        }
        _ => error.to_string(),
    }
}

/// What is wrong with a certificate, as the second half of a sentence about it.
fn flaw(error: &CertificateError) -> String {
    let cause = format!("{error:?}");
    let flaws = [
        ("UnsupportedCertVersion", "is of X.509 version 1; issue it anew with an extension, which makes it version 3"),
        ("UnknownIssuer", "is not valid under the configured CA, which has not signed it"),
        ("BadSignature", "has a signature that does not fit the configured CA, or a key of less than 2,048 bits"),
        ("CaUsedAsEndEntity", "is that of a CA, or is self-signed"),
        ("Expired", "has expired"),
        ("NotValidYet", "is not valid yet; compare the clocks"),
        ("InvalidPurpose", "has an extended key usage that does not allow this side of a connection"),
        ("UnsupportedSignatureAlgorithm", "is signed in a way that is no longer safe, such as with SHA-1 or MD5"),
        ("CriticalExtension", "has a critical extension that CeMon does not know"),
    ];
    // The causes that come from the certificate parser are opaque but for their names.
    let known = flaws.into_iter().find(|(name, _)| cause.contains(name));
    known.map_or_else(|| format!("cannot be used ({error})"), |(_, flaw)| flaw.to_owned())
}

/// Checks a switch's certificate against the authority but not against its address, as Open vSwitch
/// does: the certificates of `ovs-pki` name no host.
#[derive(Debug)]
struct SignedByAuthority {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let own = ParsedCertificate::try_from(own)?;
        rustls::client::verify_server_cert_signed_by_trust_anchor(&own, &self.roots, chain, now, self.algorithms.all)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, cert, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        cert: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, cert, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
