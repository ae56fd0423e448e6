//! Which certificates are trusted, for every protocol that speaks TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use restage_base::printable;
use restage_lfs_ext::FileKind;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// Gives the system's authorities, those of `$X509_CERT_DIR`, and those in the `extra` files and
/// folders.
pub(crate) fn trusting(extra: &[PathBuf]) -> Result<ClientConfig, String> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let grid =
        std::env::var_os("X509_CERT_DIR").and_then(|folder| certificates(folder.as_ref()).ok());
    roots.add_parsable_certificates(grid.unwrap_or_default());
    for path in extra {
        let found = certificates(path)
            .map_err(|error| format!("transfer.ca_certificates: {}: {error}", printable(path)))?;
        roots.add_parsable_certificates(found);
    }
    with_roots(roots)
}

/// Configures a client that will not use TLS. Loading the system's certificates takes longer than
/// many a transfer.
pub(crate) fn trusting_nobody() -> Result<ClientConfig, String> {
    with_roots(RootCertStore::empty())
}

fn with_roots(roots: RootCertStore) -> Result<ClientConfig, String> {
    // The alternative, aws-lc, adds post-quantum key exchange and minutes to every installation.
    #[allow(deprecated)]
    let builder =
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    Ok(builder
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots)
        .with_no_client_auth())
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
