//! Which certificates are trusted and shown, for every protocol that speaks TLS.

mod identity;
mod verifier;

use std::path::Path;
use std::sync::Arc;

use restage_base::printable;
use restage_lfs_ext::FileKind;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};

use self::identity::Identity;
use self::verifier::Verifier;
use crate::Settings;

/// Trusts the system's authorities, those of `$X509_CERT_DIR`, and those that `settings` name. Shows the
/// user's certificate to a server that asks for one.
pub(crate) fn trusting(settings: &Settings) -> Result<ClientConfig, String> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    let grid =
        std::env::var_os("X509_CERT_DIR").and_then(|folder| certificates(folder.as_ref()).ok());
    trusted.extend(grid.unwrap_or_default());
    for path in &settings.ca_certificates {
        let found = certificates(path)
            .map_err(|error| format!("transfer.ca_certificates: {}: {error}", printable(path)))?;
        trusted.extend(found);
    }
    Ok(builder()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier::new(trusted)))
        .with_client_cert_resolver(Arc::new(Identity::find(settings)?)))
}

/// Configures a client that will not use TLS. Loading the system's certificates takes longer than
/// many a transfer.
pub(crate) fn trusting_nobody() -> Result<ClientConfig, String> {
    Ok(builder()?.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

/// Explains the `cause` of a failed connection, if that is a certificate.
pub(crate) fn explain(cause: &str, settings: &Settings) -> Option<String> {
    let is_about_ours = ["Certificate", "UnknownCA"].iter().any(|word| cause.contains(word));
    if cause.contains("received fatal alert") && is_about_ours {
        Some(format!(
            "the server wants a client certificate, and {} ({cause})",
            Identity::describe(settings)
        ))
    } else {
        cause.contains("certificate").then(|| format!("the server is not trusted: {cause}"))
    }
}

fn provider() -> CryptoProvider {
    // The alternative, aws-lc, adds post-quantum key exchange and minutes to every installation.
    #[allow(deprecated)]
    rustls::crypto::ring::default_provider()
}

fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(provider()));
    builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())
}

fn certificates(path: &Path) -> std::io::Result<Vec<CertificateDer<'static>>> {
    if FileKind::of(path) == Some(FileKind::Folder) {
        let files = std::fs::read_dir(path)?
            .flatten()
            .map(|entry| entry.path())
            .filter(|path| FileKind::of(path) == Some(FileKind::File));
        return Ok(files.flat_map(|file| certificates(&file).unwrap_or_default()).collect());
    }
    let found: Vec<_> =
        CertificateDer::pem_slice_iter(&restage_lfs_ext::read_file(path)?).flatten().collect();
    if found.is_empty() {
        Err(std::io::Error::other("it holds no PEM certificate"))
    } else {
        Ok(found)
    }
}
