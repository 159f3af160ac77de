//! Bearer tokens.

use std::path::Path;

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;
use tonic::Status;

use crate::{Error, read_text};

/// What a caller may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    ReadOnly,
    ReadWrite,
}

impl Role {
    pub(crate) fn require_write(self) -> Result<(), Status> {
        match self {
            Role::ReadWrite => Ok(()),
            Role::ReadOnly => Err(Status::permission_denied("the token is read-only")),
        }
    }
}

/// Only digests are kept: they cannot be logged by accident, and they all have one length.
pub(crate) struct Tokens(Vec<(Digest, Role)>);

impl Tokens {
    pub(crate) fn load(path: &Path) -> Result<Self, Error> {
        let text = read_text(path).map_err(|error| Error::file(path, error))?;
        Self::parse(&text).map_err(|reason| Error::file(path, reason))
    }

    /// No message quotes the file, since any word in it may be a token.
    fn parse(text: &str) -> Result<Self, String> {
        let mut tokens = Self(Vec::new());
        for (number, line) in (1..).zip(text.lines()) {
            let words: Vec<_> =
                line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let (token, role) = match words[..] {
                [] => continue,
                [token] => (token, Some(Role::ReadWrite)),
                [token, role] => (token, parse_role(role)),
                [token, ..] => (token, None),
            };
            let Some(role) = role.filter(|_| parse_role(token).is_none()) else {
                return Err(format!(
                    "line {number} must be a token, then optionally a space and read-only or read-write"
                ));
            };
            if !token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte))
            {
                return Err(format!(
                    "the token on line {number} may have only letters, digits and -._~+/="
                ));
            }
            if tokens.role_of(token.as_bytes()).is_some() {
                return Err(format!("the token on line {number} is listed twice"));
            }
            tokens.0.push((digest(&SHA256, token.as_bytes()), role));
        }
        if tokens.0.is_empty() {
            Err("it has no token; put one on each line".into())
        } else {
            Ok(tokens)
        }
    }

    /// Takes the same time whichever token matches, and however nearly.
    pub(crate) fn role_of(&self, token: &[u8]) -> Option<Role> {
        let offered = digest(&SHA256, token);
        self.0.iter().fold(None, |found, (known, role)| {
            if known.as_ref().ct_eq(offered.as_ref()).into() { Some(*role) } else { found }
        })
    }

    pub(crate) fn authenticate(&self, headers: &http::HeaderMap) -> Result<Role, Status> {
        let Some(token) = credentials(headers, "bearer") else {
            return Err(Status::unauthenticated(
                "this server needs an `authorization: Bearer TOKEN` header",
            ));
        };
        self.role_of(token.as_bytes()).ok_or_else(|| Status::unauthenticated("the token is wrong"))
    }
}

/// What follows `scheme` in the authorization header.
pub(crate) fn credentials<'a>(headers: &'a http::HeaderMap, scheme: &str) -> Option<&'a str> {
    let (found, rest) = headers.get(http::header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    found.eq_ignore_ascii_case(scheme).then_some(rest.trim())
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

    #[test]
    fn tokens_have_the_roles_given() {
        let tokens =
            Tokens::parse("# staff\nalpha\n\n beta\tRead-Only # dashboards\ngamma rw").unwrap();
        let roles =
            ["alpha", "beta", "gamma", "alph", ""].map(|token| tokens.role_of(token.as_bytes()));
        assert_eq!(
            roles,
            [Some(Role::ReadWrite), Some(Role::ReadOnly), Some(Role::ReadWrite), None, None]
        );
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
            let message = Tokens::parse(text).err().expect(text);
            assert!(!message.contains("secret"), "{message}");
        }
    }
}
