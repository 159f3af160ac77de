//! Bearer tokens.

use std::collections::HashMap;

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;
use tonic::{Result, Status};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    ReadOnly,
    ReadWrite,
}

/// A caller's role, and the signal that ends the caller's access.
#[derive(Clone)]
pub(crate) struct AuthContext {
    role: Role,
    /// Cancelled when the token is revoked or gets another role, and when the server stops.
    ended: CancellationToken,
    shutdown: CancellationToken,
}

impl AuthContext {
    pub(crate) fn new(role: Role, shutdown: &CancellationToken) -> Self {
        Self { role, ended: shutdown.child_token(), shutdown: shutdown.clone() }
    }

    pub(crate) fn require_write(&self) -> Result<()> {
        match self.role {
            Role::ReadWrite => Ok(()),
            Role::ReadOnly => Err(Status::permission_denied("the token is read-only")),
        }
    }

    pub(crate) fn require_valid(&self) -> Result<()> {
        if self.ended.is_cancelled() { Err(self.why_ended()) } else { Ok(()) }
    }

    pub(crate) async fn ended(&self) -> Status {
        self.ended.cancelled().await;
        self.why_ended()
    }

    /// Cancels `work` when access ends. The status tells the client that nothing was written, so
    /// `work` must not change the store.
    pub(crate) async fn while_valid<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.ended.run_until_cancelled(work).await.ok_or_else(|| self.why_ended())
    }

    fn why_ended(&self) -> Status {
        if self.shutdown.is_cancelled() {
            Status::unavailable("the server is stopping")
        } else {
            Status::unauthenticated("the token has been revoked, or given another role")
        }
    }
}

/// Only digests are kept: they cannot be logged by accident, and they all have one length.
#[derive(Default)]
pub(super) struct Tokens(Vec<(Digest, AuthContext)>);

impl Tokens {
    /// No message quotes the file, since any word in it may be a token.
    pub(super) fn parse(text: &str, shutdown: &CancellationToken) -> Result<Self, String> {
        let mut tokens = Self::default();
        for (number, line) in (1..).zip(text.lines()) {
            let words: Vec<_> =
                line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let (token, role) = match words[..] {
                [] => continue,
                [token] => (token, Some(Role::ReadWrite)),
                [token, role] => (token, parse_role(role)),
                [token, ..] => (token, None),
            };
            // A role in place of the token means that the words are swapped, or the line is split.
            let (Some(role), None) = (role, parse_role(token)) else {
                return Err(format!(
                    "line {number} must be a token, then optionally a space and read-only or read-write"
                ));
            };
            if !token.chars().all(is_token_character) {
                return Err(format!(
                    "the token on line {number} may have only letters, digits and -._~+/="
                ));
            }
            if tokens.lookup(token.as_bytes()).is_some() {
                return Err(format!("the token on line {number} is listed twice"));
            }
            tokens.0.push((digest(&SHA256, token.as_bytes()), AuthContext::new(role, shutdown)));
        }
        if tokens.0.is_empty() {
            return Err("it has no token; put one on each line".into());
        }
        Ok(tokens)
    }

    /// Runs in constant time, whichever token matches and however closely.
    pub(super) fn lookup(&self, token: &[u8]) -> Option<&AuthContext> {
        let offered = digest(&SHA256, token);
        self.0.iter().fold(None, |found, (known, context)| {
            if known.as_ref().ct_eq(offered.as_ref()).into() { Some(context) } else { found }
        })
    }

    /// Revokes the tokens that a refused file omits or makes read-only, so that a typo on another
    /// line keeps no token alive. Returns the number revoked.
    ///
    /// A file that is blank, or has only unknown words, is not an edited list and revokes nothing.
    pub(super) fn restrict(&mut self, text: &str) -> usize {
        let mut is_read_only: HashMap<Vec<u8>, bool> = HashMap::new();
        for line in text.lines() {
            // An extra character beside a token, such as a quote, does not revoke the token.
            let listed = line.split('#').next().unwrap_or_default();
            let words = listed.split(|c| !is_token_character(c)).filter(|word| !word.is_empty());
            let says_read_only = words.clone().any(|word| parse_role(word) == Some(Role::ReadOnly));
            for word in words {
                let token = digest(&SHA256, word.as_bytes()).as_ref().to_vec();
                *is_read_only.entry(token).or_default() |= says_read_only;
            }
        }
        let mut next = Self::default();
        for (token, context) in &self.0 {
            let Some(&is_read_only) = is_read_only.get(token.as_ref()) else { continue };
            let role = if is_read_only { Role::ReadOnly } else { context.role };
            next.0.push((*token, AuthContext::new(role, &context.shutdown)));
        }
        let has_only_comments = is_read_only.is_empty() && !text.trim().is_empty();
        if next.0.is_empty() && !has_only_comments { 0 } else { self.replace(next) }
    }

    /// Revokes each token that `next` omits or gives another role. Returns the number revoked.
    pub(super) fn replace(&mut self, mut next: Self) -> usize {
        let mut previous: HashMap<_, _> =
            self.0.iter().map(|(token, context)| (token.as_ref(), context)).collect();
        for (token, context) in &mut next.0 {
            if let Some(&old) = previous.get(token.as_ref())
                && old.role == context.role
            {
                *context = old.clone();
                previous.remove(token.as_ref());
            }
        }
        for context in previous.values() {
            context.ended.cancel();
        }
        let revoked = previous.len();
        *self = next;
        revoked
    }
}

/// What follows `scheme` in the authorization header.
pub(crate) fn credentials<'a>(headers: &'a http::HeaderMap, scheme: &str) -> Option<&'a str> {
    let (found, rest) = headers.get(http::header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    found.eq_ignore_ascii_case(scheme).then_some(rest.trim())
}

fn is_token_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-._~+/=".contains(character)
}

fn parse_role(word: &str) -> Option<Role> {
    match word.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
        "readonly" | "ro" => Some(Role::ReadOnly),
        "readwrite" | "rw" => Some(Role::ReadWrite),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Tokens, String> {
        Tokens::parse(text, &CancellationToken::new())
    }

    #[test]
    fn tokens_have_the_roles_given() {
        let tokens = parse("# staff\nalpha\n\n beta\tRead-Only # dashboards\ngamma rw").unwrap();
        let roles = ["alpha", "beta", "gamma", "alph", ""]
            .map(|token| Some(tokens.lookup(token.as_bytes())?.role));
        assert_eq!(
            roles,
            [Some(Role::ReadWrite), Some(Role::ReadOnly), Some(Role::ReadWrite), None, None]
        );
    }

    #[test]
    fn a_refused_file_still_takes_rights_away_and_gives_none() {
        let reader = Some(Role::ReadOnly);
        let writer = Some(Role::ReadWrite);
        for (text, expected) in [
            ("a\nnew readonyl", [writer, None, None]),
            ("a\nb rw\na ro\nnew", [reader, reader, None]),
            ("a readonyl\n# b", [writer, None, None]),
            ("a#alice\n\"b\",", [writer, reader, None]),
            ("# a\n# b ro", [None; 3]),
            ("new readonyl", [writer, reader, None]),
            ("\n", [writer, reader, None]),
        ] {
            let mut tokens = parse("a\nb ro").unwrap();
            assert!(parse(text).is_err(), "{text}");
            tokens.restrict(text);
            let roles = ["a", "b", "new"].map(|token| Some(tokens.lookup(token.as_bytes())?.role));
            assert_eq!(roles, expected, "{text}");
        }
    }

    #[test]
    fn a_doubtful_line_is_refused_without_being_quoted() {
        for text in [
            "secret readonyl",
            "read-only secret",
            "secret\nread-only",
            "secret,ro",
            "secret\nsecret ro",
            "# secret",
        ] {
            let message = parse(text).err().expect(text);
            assert!(!message.contains("secret"), "{message}");
        }
    }
}
