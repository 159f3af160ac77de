//! Validating a page of an S3 listing, and rewriting it into the form that the S3 client needs.

use object_store::path::Path;

use super::{
    failure::Failure,
    xml::{element, elements, without},
};

/// Prefixes a substitute for a missing continuation token. The page's last key follows.
pub(super) const LAST_KEY_TOKEN: &str = "eeva-last-key:";

/// The result has a continuation token if and only if the listing continues. The client ignores
/// `IsTruncated`, and would take any other document for an empty listing.
pub(super) fn normalize(xml: &str) -> Result<String, Failure> {
    let Some(body) = element(xml, "ListBucketResult") else {
        return Err(Failure::foreign("it is no listing"));
    };
    let given = element(body, "NextContinuationToken").filter(|token| !token.trim().is_empty());
    let token = match (element(body, "IsTruncated").map(str::trim), given) {
        (Some("false"), _) | (None, None) => None,
        (_, Some(token)) => Some(token.to_owned()),
        (Some(_), None) => match last_key(body) {
            Some(key) => Some(format!("{LAST_KEY_TOKEN}{key}")),
            None => return Err(Failure::foreign("a truncated listing has no token and no key")),
        },
    };
    let token = token.map(|text| format!("<NextContinuationToken>{text}</NextContinuationToken>"));
    let body = without(&without_odd_keys(body), "NextContinuationToken", |_| true);
    Ok(format!("<ListBucketResult>{body}{}</ListBucketResult>", token.unwrap_or_default()))
}

fn last_key(xml: &str) -> Option<&str> {
    let objects = elements(xml, "Contents").filter_map(|(_, entry)| element(entry?, "Key"));
    let folders =
        elements(xml, "CommonPrefixes").filter_map(|(_, entry)| element(entry?, "Prefix"));
    objects.chain(folders).max()
}

/// The client fails a whole listing for one odd key, such as `a//b`. eeva writes no such key.
fn without_odd_keys(xml: &str) -> String {
    let xml = without(xml, "Contents", |entry| element(entry, "Key").is_some_and(is_odd));
    without(&xml, "CommonPrefixes", |entry| element(entry, "Prefix").is_some_and(is_odd))
}

/// A control character may arrive as a numeric character reference.
fn is_odd(key: &str) -> bool {
    Path::parse(key).map_or(true, |path| path.filename().is_some_and(|name| name.contains("&#")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_odd_keys_go() {
        let object = |key: &str| format!("<Contents><Key>{key}</Key><Size>1</Size></Contents>");
        let folder = |key: &str| format!("<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>");
        let kept = [object("it&#39;s/a"), folder("k/b/")].concat();
        let odd = [object("k/a\tb"), object("k/a&#9;"), folder("k//"), folder("k/./")].concat();
        assert_eq!(without_odd_keys(&format!("<L>{odd}{kept}{odd}</L>")), format!("<L>{kept}</L>"));
    }

    #[test]
    fn white_space_and_escapes_survive() {
        let kept = "\n <Contents>\n  <Key>a&amp;b</Key>\n </Contents>\n <IsTruncated>true</IsTruncated>\n ";
        let odd = "<Contents> <Key>a//b</Key> </Contents>";
        let xml = format!(
            "\u{feff}<?xml version='1.0'?>\n<ListBucketResult xmlns='x'>{kept}{odd}</ListBucketResult>"
        );
        let token = format!("<NextContinuationToken>{LAST_KEY_TOKEN}a//b</NextContinuationToken>");
        assert_eq!(
            normalize(&xml).unwrap(),
            format!("<ListBucketResult>{kept}{token}</ListBucketResult>")
        );
        assert!(normalize(&xml[..xml.len() - 1]).is_err());
    }
}
