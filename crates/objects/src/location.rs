//! What people type for a place. A slip must not send their data somewhere else.

use std::path::PathBuf;

use object_store::path::Path;
use url::Url;

use crate::{Error, Result};

/// A path that starts with one of these and a colon is a mistyped URL.
const SCHEMES: [&str; 9] = ["s3", "s3a", "s3n", "gs", "az", "r2", "file", "http", "https"];

#[derive(Debug, PartialEq)]
pub(super) enum Location {
    Folder(PathBuf),
    Bucket { name: String, prefix: Path },
}

fn refused<T>(advice: &str) -> Result<T> {
    Err(Error::Refused(advice.into()))
}

impl Location {
    pub(super) fn parse(text: &str) -> Result<Self> {
        const EXPECTED: &str = "expected a folder, a file:// URL or s3://BUCKET/PREFIX";
        let Some((_, rest)) = text.split_once("://") else {
            let lowered = text.trim_start().to_ascii_lowercase();
            let has_scheme =
                lowered.split_once(':').is_some_and(|(start, _)| SCHEMES.contains(&start));
            return match text {
                "" => refused(EXPECTED),
                _ if has_scheme || lowered.starts_with("s3//") || text.starts_with("~/") => {
                    refused(&format!("{EXPECTED}; for a folder of that very name, start with ./"))
                }
                _ => Ok(Self::Folder(text.into())),
            };
        };
        // A URL's parser drops each of these, or what follows it.
        if rest.contains(['#', '?']) || rest.contains(char::is_control) || rest.ends_with(' ') {
            return refused("in a URL, write # as %23, ? as %3F and a space at the end as %20");
        }
        let Ok(url) = Url::parse(text) else { return refused(EXPECTED) };
        match (url.scheme(), url.host_str()) {
            ("file", _) => {
                url.to_file_path().map_or(refused(EXPECTED), |path| Ok(Self::Folder(path)))
            }
            ("s3", Some(name)) if url.authority() != name => refused(
                "expected s3://BUCKET/PREFIX; a host goes in --s3-endpoint, and keys in AWS_* variables",
            ),
            ("s3", Some(name)) => match Path::from_url_path(url.path()) {
                Ok(prefix) if !rest.split('/').any(|part| part == "..") => {
                    Ok(Self::Bucket { name: name.into(), prefix })
                }
                _ => refused("a prefix must be plain names, with one / between them"),
            },
            _ => refused(EXPECTED),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_taken_as_meant_or_refused() {
        let bucket =
            |prefix| Location::Bucket { name: "b".into(), prefix: Path::parse(prefix).unwrap() };
        for (text, expected) in [
            ("s3://b", bucket("")),
            ("S3://b/shop/a b/", bucket("shop/a b")),
            ("s3://b/shop%232", bucket("shop#2")),
            ("file:///a%20b", Location::Folder("/a b".into())),
            ("./s3:/b/x", Location::Folder("./s3:/b/x".into())),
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
            "~/x",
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
}
