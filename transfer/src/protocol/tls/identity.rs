//! The user's own certificate, from where curl and the grid's tools take it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use restage_base::printable;
use restage_lfs_ext::{FileStat, read_file};
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;

use crate::Settings;
use crate::protocol::settings::expand;

/// The files with a certificate's chain and with its key. They are read for each connection, as a proxy
/// certificate is short-lived and renewed in place.
#[derive(Debug)]
pub(super) struct Identity(Option<[PathBuf; 2]>);

impl Identity {
    /// Fails only for a configured one. A stale variable must not stop servers that ask for nothing.
    pub(super) fn find(settings: &Settings) -> Result<Self, String> {
        let files = files(settings);
        if let Some(files) = files.as_ref().filter(|_| settings.client_certificate.is_some()) {
            load(files).map_err(|reason| format!("transfer.client_certificate: {reason}"))?;
        }
        Ok(Self(files))
    }

    /// Says what has been shown to a server that was not content.
    pub(super) fn describe(settings: &Settings) -> String {
        match files(settings).map(|files| (load(&files), files)) {
            None => "neither transfer.client_certificate nor X509_USER_PROXY names one".into(),
            Some((Err(reason), _)) => format!("yours cannot be used: {reason}"),
            Some((Ok(_), [chain, _])) => format!("does not take {}", printable(chain)),
        }
    }
}

fn files(settings: &Settings) -> Option<[PathBuf; 2]> {
    if let Some(chain) = &settings.client_certificate {
        return Some(
            [chain, settings.client_key.as_ref().unwrap_or(chain)].map(|path| expand(path)),
        );
    }
    let variable = |name| std::env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from);
    let user = rustix::process::geteuid().as_raw();
    // Anybody can put a file there.
    let usual = || {
        Some(PathBuf::from(format!("/tmp/x509up_u{user}")))
            .filter(|path| FileStat::of(path).is_ok_and(|file| file.uid == user))
    };
    match variable("X509_USER_PROXY").or_else(usual) {
        Some(proxy) => Some([proxy.clone(), proxy]),
        None => Some([variable("X509_USER_CERT")?, variable("X509_USER_KEY")?]),
    }
}

fn load([chain, key]: &[PathBuf; 2]) -> Result<CertifiedKey, String> {
    let about =
        |path: &Path, reason: &dyn ToString| format!("{}: {}", printable(path), reason.to_string());
    let certificates = super::certificates(chain).map_err(|error| about(chain, &error))?;
    let text = read_file(key).map_err(|error| about(key, &error))?;
    let secret = PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| about(key, &"it holds no PEM key without a passphrase"))?;
    let signer = super::provider().key_provider.load_private_key(secret);
    Ok(CertifiedKey::new(certificates, signer.map_err(|error| about(key, &error))?))
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        load(self.0.as_ref()?).ok().map(Arc::new)
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}
