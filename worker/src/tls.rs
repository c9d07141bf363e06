//! The server's certificate, and what it asks of its clients.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memchr::memmem;
use pkcs8::{Document, EncryptedPrivateKeyInfoRef};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;

/// No bundle of certificates is this large, and a device may have no end.
const LARGEST_FILE: u64 = 16 << 20;

/// Where the certificates are. Each field is a flag of the same name.
#[derive(Clone, Debug, Default, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "TLS", about = None, long_about = None)]
#[non_exhaustive]
pub struct TlsFiles {
    /// Serve TLS on every --bind address, with this PEM certificate and the chain after it
    #[arg(long, value_name = "FILE")]
    pub certfile: Option<PathBuf>,

    /// The certificate's private key, in PEM [default: in --certfile]
    #[arg(long, value_name = "FILE")]
    pub keyfile: Option<PathBuf>,

    /// That key's password. Give it in a variable or a file, since `ps` shows a flag
    #[arg(long, value_name = "TEXT")]
    // Only a master reads the key.
    #[serde(skip)]
    pub keyfile_password: Option<String>,

    /// The authorities that clients' certificates must come from, in PEM
    #[arg(long, value_name = "FILE")]
    pub ca_certs: Option<PathBuf>,

    /// Whether a client must show a certificate; also 0, 1 or 2
    #[arg(long, value_name = "NEED", value_enum, default_value_t, ignore_case = true)]
    pub cert_reqs: CertReqs,
}

/// Whether a client must show a certificate. The numbers are those of Python's `ssl` module.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CertReqs {
    /// None is asked for
    #[default]
    #[value(alias = "0")]
    None,
    /// A client may show none, but not a bad one
    #[value(alias = "1")]
    Optional,
    /// A client without a good one is refused
    #[value(alias = "2")]
    Required,
}

/// Why TLS cannot be set up, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{problem}\nhelp: {help}")]
pub struct TlsError {
    problem: String,
    help: &'static str,
}

/// TLS, ready to serve. Workers that inherit one can resume each other's sessions.
#[derive(Clone)]
pub struct Tls {
    any_http: TlsAcceptor,
    http1_only: TlsAcceptor,
}

impl Tls {
    /// Reads and checks the files. `None` if they ask for no TLS.
    pub fn load(files: &TlsFiles) -> Result<Option<Self>, TlsError> {
        let TlsFiles { certfile, keyfile, keyfile_password, ca_certs, cert_reqs } = files;
        let Some(certfile) = certfile else {
            if keyfile.is_none() && ca_certs.is_none() && *cert_reqs == CertReqs::None {
                return Ok(None);
            }
            return Err(TlsError {
                problem: "--keyfile, --ca-certs and --cert-reqs need --certfile".into(),
                help: "give the server's certificate, or leave them out to serve plain HTTP",
            });
        };
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but needs no CMake")]
        let provider = Arc::new(ring::default_provider());
        let certfile = PemFile::read("--certfile", certfile)?;
        let keyfile =
            keyfile.as_deref().map(|path| PemFile::read("--keyfile", path)).transpose()?;
        let keyfile = keyfile.as_ref().unwrap_or(&certfile);
        let identity = identity(&certfile, keyfile, keyfile_password.as_deref(), &provider)?;
        let verifier = verifier(ca_certs.as_deref(), *cert_reqs, &provider)?;

        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("ring has ciphers for the default versions")
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        // A client seldom comes back to the same worker, so it carries its session, as a ticket.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = ring::Ticketer::new().map_err(|error| TlsError {
            problem: format!("cannot make a key for TLS sessions: {error}"),
            help: "allow the getrandom system call",
        })?;
        let offering = |protocols: &[&str]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
            TlsAcceptor::from(Arc::new(config))
        };
        let protocols = ["h2", "http/1.1", "http/1.0"];
        Ok(Some(Self { any_http: offering(&protocols), http1_only: offering(&protocols[1..]) }))
    }

    pub(crate) fn acceptor(&self, offers_http2: bool) -> &TlsAcceptor {
        if offers_http2 { &self.any_http } else { &self.http1_only }
    }
}

fn identity(
    certfile: &PemFile<'_>,
    keyfile: &PemFile<'_>,
    password: Option<&str>,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, TlsError> {
    let chain = certfile.certificates()?;
    let key =
        provider.key_provider.load_private_key(keyfile.private_key(password)?).map_err(|_| {
            let help = "use RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519";
            keyfile.error("holds a key that is damaged, or of a kind that is not supported", help)
        })?;
    // rustls would parse the certificate for this, and it refuses the X.509 version 1 that
    // `openssl x509 -req` has long made, and that clients accept.
    let public = key.public_key().expect("ring knows the public half of its keys");
    match chain.iter().position(|certificate| memmem::find(certificate, &public).is_some()) {
        Some(0) => Ok(CertifiedKey::new(chain, key)),
        Some(_) => Err(certfile.error(
            "does not begin with the server's own certificate",
            "put that one first, and those of its authorities after it",
        )),
        None => Err(certfile.error(
            format_args!("does not match the key in {}", keyfile.path.display()),
            "give the key that this certificate was made for; a renewal may have replaced only one",
        )),
    }
}

fn verifier(
    ca_certs: Option<&Path>,
    need: CertReqs,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca_certs {
        let file = PemFile::read("--ca-certs", path)?;
        for certificate in file.certificates()? {
            roots.add(certificate).map_err(|error| {
                file.error(format_args!("holds a bad certificate: {error}"), "take that one out")
            })?;
        }
    }
    let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    let built = match need {
        CertReqs::None => return Ok(WebPkiClientVerifier::no_client_auth()),
        CertReqs::Optional => builder.allow_unauthenticated().build(),
        CertReqs::Required => builder.build(),
    };
    built.map_err(|_| TlsError {
        problem: "--cert-reqs needs --ca-certs".into(),
        help: "give the authorities that sign your clients' certificates",
    })
}

/// A file's text, and how to name it in an error.
struct PemFile<'p> {
    flag: &'static str,
    path: &'p Path,
    text: Vec<u8>,
}

impl<'p> PemFile<'p> {
    fn read(flag: &'static str, path: &'p Path) -> Result<Self, TlsError> {
        let mut raw = Vec::new();
        let read = File::open(path).and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut raw));
        // In files that were joined, a later one's byte-order mark would hide the block after it.
        let text = encoding_rs::UTF_8.decode(&raw).0.replace('\u{feff}', "").into_bytes();
        let file = Self { flag, path, text };
        match read {
            Ok(length) if length as u64 == LARGEST_FILE => {
                Err(file.error("is 16 MiB or larger", "give a PEM file"))
            }
            Ok(_) => Ok(file),
            Err(error) => Err(file.error(
                format_args!("cannot be read: {error}"),
                "check the path, and that the user who starts coldfork may read it",
            )),
        }
    }

    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(&self.text).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if certificates.is_empty() => Err(self.error(
                "holds no certificate",
                "give a file with a BEGIN CERTIFICATE line; `openssl x509 -inform der` converts DER",
            )),
            read => read.map_err(|_| self.damaged()),
        }
    }

    fn private_key(&self, password: Option<&str>) -> Result<PrivateKeyDer<'static>, TlsError> {
        let find = |words: &str| memmem::find(&self.text, words.as_bytes());
        const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";
        if let Some(start) = find("-----BEGIN ENCRYPTED PRIVATE KEY-----") {
            let block = find(END).and_then(|end| self.text.get(start..end + END.len()));
            return self.decrypt(block.ok_or_else(|| self.damaged())?, password);
        }
        PrivateKeyDer::from_pem_slice(&self.text).map_err(|error| match error {
            _ if find("Proc-Type: 4,ENCRYPTED").is_some() => self.error(
                "holds a key that has a password, in OpenSSL's old format",
                "convert it with `openssl pkey -aes256 -in OLD -out NEW`",
            ),
            pem::Error::NoItemsFound => self.error(
                "holds no private key",
                "give --keyfile a file with a BEGIN PRIVATE KEY line",
            ),
            _ => self.damaged(),
        })
    }

    fn decrypt(
        &self,
        block: &[u8],
        password: Option<&str>,
    ) -> Result<PrivateKeyDer<'static>, TlsError> {
        let password = password.ok_or_else(|| {
            let help = "give it as COLDFORK_KEYFILE_PASSWORD, or take it off with `openssl pkey`";
            self.error("holds a key that has a password", help)
        })?;
        let (_, document) =
            Document::from_pem(&String::from_utf8_lossy(block)).map_err(|_| self.damaged())?;
        let encrypted =
            EncryptedPrivateKeyInfoRef::try_from(document.as_bytes()).map_err(|_| {
                let help = "convert it with `openssl pkey -aes256 -in OLD -out NEW`";
                self.error("holds a key whose encryption is not supported", help)
            })?;
        let key = encrypted.decrypt(password).map_err(|_| {
            self.error("holds a key that this password does not open", "check --keyfile-password")
        })?;
        Ok(PrivateKeyDer::Pkcs8(key.as_bytes().to_vec().into()))
    }

    fn damaged(&self) -> TlsError {
        self.error("is not valid PEM", "it may be cut short, or still being written")
    }

    fn error(&self, problem: impl std::fmt::Display, help: &'static str) -> TlsError {
        TlsError { problem: format!("{} {} {problem}", self.flag, self.path.display()), help }
    }
}
