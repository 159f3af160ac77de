//! Parsing locations strictly, so that a typing mistake can't send data somewhere else.

use std::path::{Path, PathBuf};

use object_store::path::Path as Prefix;
use url::Url;

use crate::{Error, Result, S3Options};

const EXPECTED: &str = "expected a folder, a file:// URL or s3://BUCKET/PREFIX";
const OTHER_SERVICES: &str = "another service's bucket is s3://BUCKET/PREFIX too, with its URL in \
                              --s3-endpoint, and another machine's folder must be mounted here";

#[derive(Debug, PartialEq)]
pub(super) enum Location {
    Folder(PathBuf),
    Bucket { name: String, prefix: Prefix },
}

fn refused<T>(advice: &str) -> Result<T> {
    Err(Error::Refused(advice.into()))
}

impl Location {
    pub(super) fn parse(text: &str) -> Result<Self> {
        match eeva_input::remote_prefix(text) {
            Some(scheme) => match text[scheme.len()..].strip_prefix("://") {
                Some(rest) => Self::parse_url(text, rest),
                None => not_a_folder(text),
            },
            None if is_misspelt_bucket(text) => not_a_folder(text),
            None => match eeva_input::parse_path(text) {
                Ok(path) => Ok(Self::Folder(path)),
                Err(error) => refused(&error.to_string()),
            },
        }
    }

    /// `rest` follows the `://`.
    fn parse_url(text: &str, rest: &str) -> Result<Self> {
        // The URL parser would silently drop each of these characters, or what follows them.
        if rest.contains(['#', '?']) || rest.contains(char::is_control) || rest.ends_with(' ') {
            return refused("in a URL, write # as %23, ? as %3F and a space at the end as %20");
        }
        if rest.contains("${") || rest.contains("$(") || rest.split('/').any(starts_with_variable) {
            return refused(
                "it has a variable that nothing has expanded; write its value, or %24 for a $ in a name",
            );
        }
        if text.starts_with(char::is_whitespace) {
            return refused(EXPECTED);
        }
        let Ok(url) = Url::parse(text) else { return refused(EXPECTED) };
        match (url.scheme(), url.host_str()) {
            ("file", _) => {
                url.to_file_path().map_or(refused(EXPECTED), |path| Ok(Self::Folder(path)))
            }
            ("s3", Some(name)) if url.authority() != name => refused(
                "expected s3://BUCKET/PREFIX; a host goes in --s3-endpoint, and keys in AWS_* variables",
            ),
            ("s3", Some(name)) => match Prefix::from_url_path(url.path()) {
                Ok(prefix) if !rest.split('/').any(|part| part == "..") => {
                    Ok(Self::Bucket { name: name.into(), prefix })
                }
                _ => refused("a prefix must be plain names, with one / between them"),
            },
            ("s3", None) => refused(EXPECTED),
            _ => refused(&format!("{EXPECTED}; {OTHER_SERVICES}")),
        }
    }
}

fn starts_with_variable(name: &str) -> bool {
    name.strip_prefix('$').is_some_and(|rest| rest.starts_with(char::is_alphabetic))
}

fn is_misspelt_bucket(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let first_name = text.split('/').next().unwrap_or_default();
    text.starts_with("s3//") || first_name.ends_with(".amazonaws.com")
}

fn not_a_folder<T>(text: &str) -> Result<T> {
    let literal = format!("./{text}");
    refused(&format!(
        "{EXPECTED}; {OTHER_SERVICES}. For a folder of that very name, write {literal:?}"
    ))
}

/// Refuses a folder that, given the settings for S3, may be `BUCKET/PREFIX` without its `s3://`.
pub(super) fn check_not_a_bucket(text: &str, s3: &S3Options, has_s3_variables: bool) -> Result<()> {
    let path = Path::new(text);
    let mut names = text.trim_start_matches('/').split('/');
    let first_name = names.next().unwrap_or_default();
    if matches!(first_name, "." | ".." | "~") || eeva_input::remote_prefix(text).is_some() {
        return Ok(());
    }
    let has_s3_flags = s3.endpoint.is_some() || s3.instance_credentials;
    let (may_be_bucket, literal) = if path.is_absolute() {
        let is_new_at_root = !Path::new("/").join(first_name).exists();
        (has_s3_flags && is_new_at_root, format!("file://{text}"))
    } else {
        // The variables may be meant for other programs, so they count only if the parent is new.
        let is_in_new_folder =
            names.any(|name| !name.is_empty()) && !Path::new(first_name).exists();
        (has_s3_flags || (has_s3_variables && is_in_new_folder), format!("./{text}"))
    };
    if !may_be_bucket {
        return Ok(());
    }
    refused(&format!(
        "S3 is set up, but this names a folder on this machine; write s3://{} for a bucket, or {literal} for the folder",
        text.trim_start_matches('/')
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_taken_as_meant_or_refused() {
        let bucket =
            |prefix| Location::Bucket { name: "b".into(), prefix: Prefix::parse(prefix).unwrap() };
        for (text, expected) in [
            ("s3://b", bucket("")),
            ("S3://b/shop/a b/", bucket("shop/a b")),
            ("s3://b/shop%232", bucket("shop#2")),
            ("file:///a%20b", Location::Folder("/a b".into())),
            ("./s3:/b/x", Location::Folder("./s3:/b/x".into())),
            ("./b2:b:x", Location::Folder("./b2:b:x".into())),
            ("./gs://b", Location::Folder("./gs://b".into())),
            ("s3://b/%24x", bucket("$x")),
            ("at 12:00#1", Location::Folder("at 12:00#1".into())),
        ] {
            assert_eq!(Location::parse(text).unwrap(), expected);
        }
        for text in [
            "",
            "s3:/b/x",
            "S3:b",
            "s3//b",
            " s3:/b",
            "file:/x",
            "~me/x",
            "${BUCKET}/x",
            "s3://${BUCKET}/x",
            "s3://b/$SHOP",
            "b2:b:x",
            "me@host:/x",
            "host:9000/b",
            "arn:aws:s3:::b",
            "b.s3.amazonaws.com/x",
            "https://host/b/x",
            " s3://b/x",
            "gs://b/x",
            "s3:///x",
            "s3://b/shop#2",
            "s3://b/shop?x",
            "file:///a#2",
            "s3://b:9000/x",
            "s3://k:s@b/x",
            "s3://b/a/../c",
            "s3://b/a//c",
            "s3://b/a\n",
        ] {
            assert!(matches!(Location::parse(text), Err(Error::Refused(_))), "{text:?}");
        }
    }

    #[test]
    fn a_bucket_without_its_scheme_is_not_taken_for_a_folder() {
        let flags = S3Options { endpoint: Some("http://127.0.0.1:1".into()), ..Default::default() };
        // The tests run in the crate's folder, which has `src`.
        for (text, with_flags, with_variables) in [
            ("bucket/x", false, false),
            ("bucket", false, true),
            ("src/x", false, true),
            ("/no-such-bucket/x", false, true),
            ("/tmp/x", true, true),
            ("./bucket/x", true, true),
            ("~/x", true, true),
            ("file:///no-such-bucket/x", true, true),
        ] {
            let is_taken = |s3, has_variables| check_not_a_bucket(text, s3, has_variables).is_ok();
            let none = S3Options::default();
            let taken = [is_taken(&flags, false), is_taken(&none, true), is_taken(&none, false)];
            assert_eq!(taken, [with_flags, with_variables, true], "{text}");
        }
    }
}
