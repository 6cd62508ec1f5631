//! Who may use the API: the flags and keys for that, and the access rules that they give.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;

use crate::base::failure::Failure;
use crate::base::files;
use crate::base::tls::https_acceptor;

const SHORTEST_TOKEN: usize = 16;

/// As flags, and as the table `[access]`.
#[derive(Debug, Clone, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Access")]
pub(crate) struct AccessKeys {
    /// A file with the token that clients must show [default: $CEMON_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A file with another token, without which tasks cannot be changed
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Let nobody change tasks through the API
    #[arg(long)]
    read_only: bool,
    /// Serve an address beyond loopback without a token
    #[arg(long)]
    allow_anyone: bool,
    /// A name by which browsers reach the API, if it has no token or stands behind a proxy; may be repeated
    #[arg(long = "http-host", value_name = "NAME")]
    http_hosts: Vec<String>,
    /// Serve HTTPS with this certificate, in PEM
    #[arg(long, value_name = "FILE")]
    http_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    http_key: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct Token(pub(crate) String);

impl Token {
    /// From a file, or else from `CEMON_TOKEN`.
    pub(crate) fn find(file: Option<&Path>) -> Result<Option<Self>, Failure> {
        let (source, text) = match file {
            Some(path) => (path.display().to_string(), files::secret(path)?),
            None => match std::env::var("CEMON_TOKEN") {
                Ok(text) if !text.is_empty() => ("CEMON_TOKEN".to_owned(), text),
                _ => return Ok(None),
            },
        };
        let token = Some(text.trim())
            .filter(|token| token.len() >= SHORTEST_TOKEN && token.bytes().all(|byte| byte.is_ascii_graphic()));
        let rule = format!(
            "{source}: a token is at least {SHORTEST_TOKEN} ASCII characters without a space; `openssl rand -hex 16` makes one"
        );
        token.map(|token| Some(Self(token.to_owned()))).ok_or(Failure::Input(rule))
    }

    fn is(&self, shown: Option<&str>) -> bool {
        shown.is_some_and(|shown| shown.as_bytes().ct_eq(self.0.as_bytes()).into())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Access {
    token: Option<Token>,
    admin_token: Option<Token>,
    pub(crate) read_only: bool,
    pub(crate) hosts: Vec<String>,
    pub(crate) tls: Option<TlsAcceptor>,
}

impl std::fmt::Debug for Access {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Access").finish_non_exhaustive()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rights {
    None,
    Read,
    Change,
}

impl Access {
    pub(crate) fn token(&self) -> Option<&Token> {
        self.token.as_ref()
    }

    pub(crate) fn rights(&self, shown: Option<&str>) -> Rights {
        let is_admin = self.admin_token.as_ref().map(|token| token.is(shown));
        match self.token.as_ref().is_none_or(|token| token.is(shown)) || is_admin == Some(true) {
            false => Rights::None,
            true if self.read_only || is_admin == Some(false) => Rights::Read,
            true => Rights::Change,
        }
    }
}

impl AccessKeys {
    /// Lays flags over the keys of a file, whose paths `locate` completes.
    pub(crate) fn over(
        &self,
        file: Self,
        locate: impl Fn(&Option<PathBuf>, &Option<PathBuf>) -> Option<PathBuf>,
    ) -> Self {
        Self {
            token_file: locate(&self.token_file, &file.token_file),
            admin_token_file: locate(&self.admin_token_file, &file.admin_token_file),
            read_only: self.read_only || file.read_only,
            allow_anyone: self.allow_anyone || file.allow_anyone,
            http_hosts: [&self.http_hosts[..], &file.http_hosts].concat(),
            http_cert: locate(&self.http_cert, &file.http_cert),
            http_key: locate(&self.http_key, &file.http_key),
        }
    }

    /// Reads the files, and refuses to leave `address` open by mistake.
    pub(crate) fn load(&self, address: SocketAddr) -> Result<Access, Failure> {
        let token = Token::find(self.token_file.as_deref())?;
        let admin_token = self.admin_token_file.as_deref().map(|path| Token::find(Some(path))).transpose()?.flatten();
        let tls = match (&self.http_cert, &self.http_key) {
            (Some(cert), Some(key)) => Some(https_acceptor(cert, key)?),
            (None, None) => None,
            _ => return Err(Failure::Input("--http-cert and --http-key go together".to_owned())),
        };
        if !address.ip().to_canonical().is_loopback() {
            if token.is_none() && !self.allow_anyone {
                return Err(Failure::Input(format!(
                    "{address} can be reached from other machines, so it needs a token: give --token-file FILE, or --allow-anyone to do without"
                )));
            }
            if token.is_some() && tls.is_none() {
                tracing::warn!("the token crosses the network in the clear; --http-cert and --http-key turn on TLS");
            }
        }
        Ok(Access { token, admin_token, read_only: self.read_only, hosts: self.http_hosts.clone(), tls })
    }
}
