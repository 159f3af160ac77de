//! Loading the token file and the TLS files: at the start, on request, and when they change.
//!
//! Changes are detected by content. Kubernetes swaps a symlink two levels up, which neither a
//! file's mtime nor a watch on the file would show.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use eeva_runtime::blocking;
use ring::digest::{SHA256, digest};
use tokio::{sync::Notify, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{Authenticator, Certificates, tokens::Tokens};
use crate::{Config, Error, Tls};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Makes a running server read its token file and its TLS files again, as SIGHUP does for
/// `eeva serve`. A server also notices changes by itself, within a second or so.
#[derive(Clone, Debug, Default)]
pub struct Reloader(Arc<Notify>);

impl Reloader {
    /// Returns at once. If a file can't be used, the server logs why and keeps the old contents.
    pub fn reload(&self) {
        self.0.notify_one();
    }
}

/// The files behind an [`Authenticator`].
pub(crate) struct CredentialFiles {
    pub(crate) authenticator: Arc<Authenticator>,
    pub(crate) reloader: Reloader,
    groups: Vec<Group>,
}

/// Files that take effect together.
struct Group {
    source: Source,
    /// The digest of the contents at the last poll.
    seen: Vec<u8>,
    /// The digest of the contents that were last applied or refused.
    attempted: Vec<u8>,
    is_refused: bool,
    /// The last contents that were not refused.
    accepted: Vec<Vec<u8>>,
}

enum Source {
    Tokens(PathBuf),
    Tls(Tls),
}

impl CredentialFiles {
    pub(crate) fn load(config: &Config, shutdown: &CancellationToken) -> Result<Self, Error> {
        let authenticator = Arc::new(Authenticator::new(shutdown));
        let mut groups = Vec::new();
        let tokens = config.token_file.clone().map(Source::Tokens);
        for source in tokens.into_iter().chain(config.tls.clone().map(Source::Tls)) {
            let contents = source.read(read_once)?;
            source.apply(&contents, &authenticator)?;
            if source.paths().all(Path::is_file) {
                let accepted = contents.clone();
                let seen = fingerprint(&Ok(contents));
                let attempted = seen.clone();
                groups.push(Group { source, seen, attempted, is_refused: false, accepted });
            } else {
                tracing::info!("the {} come from a pipe, and can't be reloaded", source.name());
            }
        }
        Ok(Self { authenticator, reloader: Reloader::default(), groups })
    }

    /// Polls the files until the future is dropped.
    pub(crate) async fn watch(mut self) {
        if self.groups.is_empty() {
            loop {
                self.reloader.0.notified().await;
                tracing::info!("there are no tokens or certificates to reload");
            }
        }
        loop {
            let is_requested = timeout(CHECK_INTERVAL, self.reloader.0.notified()).await.is_ok();
            self = blocking(move || {
                for group in &mut self.groups {
                    group.check(is_requested, &self.authenticator);
                }
                let is_stale = self.groups.iter().any(|group| group.is_refused);
                self.authenticator.is_stale.store(is_stale, Relaxed);
                self
            })
            .await;
        }
    }
}

impl Group {
    fn check(&mut self, is_requested: bool, authenticator: &Authenticator) {
        let contents = self.source.read(read_again);
        let found = fingerprint(&contents);
        // A half-written token file may be valid, with a token truncated or without its
        // `read-only`. So a change counts only once two polls agree.
        let is_settled = found == self.seen;
        let is_new = found != self.attempted;
        self.seen = found;
        // Refused contents are retried, since a certificate may have become valid.
        let is_due = is_requested || (is_settled && (is_new || self.is_refused));
        if !is_due {
            return;
        }
        self.attempted.clone_from(&self.seen);
        let outcome = contents.and_then(|contents| {
            let outcome = self.source.apply(&contents, authenticator);
            match outcome {
                Ok(()) => self.accepted = contents,
                Err(_) => self.revoke(&contents, authenticator),
            }
            outcome
        });
        self.is_refused = outcome.is_err();
        match outcome {
            Ok(()) => {
                authenticator.reloads.fetch_add(1, Relaxed);
                tracing::info!("reloaded the {}", self.source.name());
            }
            Err(error) if is_new || is_requested => {
                tracing::warn!("keeping the old {}: {error}", self.source.name())
            }
            Err(_) => {}
        }
    }

    /// Applies only the revocations in refused contents, so that no unrelated mistake delays them.
    fn revoke(&mut self, refused: &[Vec<u8>], authenticator: &Authenticator) {
        match (&self.source, refused) {
            (Source::Tokens(_), [bytes]) => {
                // Tokens are ASCII, so they are recognisable even if the encoding is invalid.
                let text = eeva_input::decode_text(bytes)
                    .unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned());
                let count = authenticator.tokens.write().get_or_insert_default().restrict(&text);
                if count > 0 {
                    tracing::warn!(
                        count,
                        "revoked the tokens that the file no longer grants; the others stay"
                    );
                }
            }
            (Source::Tls(_), [_, _, authorities]) if *authorities != self.accepted[2] => {
                let contents = [&self.accepted[..2], &refused[2..]].concat();
                if self.source.apply(&contents, authenticator).is_ok() {
                    tracing::info!("reloaded the clients' authorities");
                    self.accepted = contents;
                }
            }
            _ => {}
        }
    }
}

impl Source {
    fn name(&self) -> &'static str {
        match self {
            Self::Tokens(_) => "tokens",
            Self::Tls(_) => "certificates",
        }
    }

    fn paths(&self) -> impl Iterator<Item = &Path> {
        let paths = match self {
            Self::Tokens(path) => [Some(path), None, None],
            Self::Tls(tls) => {
                [Some(&tls.certificate), Some(&tls.key), tls.client_authorities.as_ref()]
            }
        };
        paths.into_iter().flatten().map(PathBuf::as_path)
    }

    fn read(&self, read: fn(&Path) -> Result<Vec<u8>, Error>) -> Result<Vec<Vec<u8>>, Error> {
        self.paths().map(read).collect()
    }

    /// `contents` has an entry for each of the paths.
    fn apply(&self, contents: &[Vec<u8>], authenticator: &Authenticator) -> Result<(), Error> {
        match self {
            Self::Tokens(path) => {
                let text = eeva_input::decode_text(&contents[0]);
                let text = text.map_err(|error| Error::file(path, error))?;
                let tokens = Tokens::parse(&text, &authenticator.shutdown);
                let tokens = tokens.map_err(|reason| Error::file(path, reason))?;
                let revoked = authenticator.tokens.write().get_or_insert_default().replace(tokens);
                if revoked > 0 {
                    tracing::info!(count = revoked, "ending the streams of revoked tokens");
                }
            }
            Self::Tls(tls) => {
                let authorities = contents.get(2).map(Vec::as_slice);
                let certificates =
                    Certificates::parse(tls, &contents[0], &contents[1], authorities)?;
                if let Some(fault) = certificates.validity_error() {
                    let old = authenticator.certificates.borrow().clone();
                    if old.is_some_and(|old| old.validity_error().is_none()) {
                        return Err(Error::file(&tls.certificate, fault));
                    }
                    tracing::warn!("clients will refuse {}: {fault}", tls.certificate.display());
                }
                authenticator.certificates.send_replace(Some(Arc::new(certificates)));
            }
        }
        Ok(())
    }
}

fn read_once(path: &Path) -> Result<Vec<u8>, Error> {
    eeva_input::read_file(path).map_err(|error| Error::file(path, error))
}

/// Reads only a regular file, since opening a pipe could block for ever.
fn read_again(path: &Path) -> Result<Vec<u8>, Error> {
    if !fs::metadata(path).map_err(|error| Error::file(path, error))?.is_file() {
        return Err(Error::file(path, "it is not a regular file"));
    }
    read_once(path)
}

fn fingerprint(contents: &Result<Vec<Vec<u8>>, Error>) -> Vec<u8> {
    let whole = match contents {
        Ok(contents) => contents.join(&0),
        Err(error) => error.to_string().into_bytes(),
    };
    digest(&SHA256, &whole).as_ref().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_still_being_written_is_not_used() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut config = Config::new("");
        fs::write(&file, "old").unwrap();
        config.token_file = Some(file.path().into());
        let CredentialFiles { authenticator, mut groups, .. } =
            CredentialFiles::load(&config, &CancellationToken::new()).unwrap();
        let accepted = ["n", "new", "new"].map(|text| {
            fs::write(&file, text).unwrap();
            groups[0].check(false, &authenticator);
            ["old", "n", "new"].into_iter().find(|token| authenticator.accepts(token.as_bytes()))
        });
        assert_eq!(accepted, [Some("old"), Some("old"), Some("new")]);
    }
}
