//! Checking a page of an S3 listing, and putting it in the form that the S3 client takes.

use object_store::path::Path;

use crate::failure::{Failure, element};

/// Starts the token that stands in for one that the service left out. The page's last key follows.
pub(super) const LAST_KEY_TOKEN: &str = "eeva-last-key:";

/// The result has a continuation token exactly if the listing goes on. The client looks only at
/// that, and would take any other document for an empty listing.
pub(super) fn normalize(xml: &str) -> Result<String, Failure> {
    let Some((body, _)) = xml.rsplit_once("</ListBucketResult>") else {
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
    let token = token.map(|it| format!("<NextContinuationToken>{it}</NextContinuationToken>"));
    let body = without_odd_keys(body)
        .replace("<NextContinuationToken", "<Ignored")
        .replace("</NextContinuationToken", "</Ignored");
    Ok(format!("{body}{}</ListBucketResult>", token.unwrap_or_default()))
}

fn last_key(xml: &str) -> Option<&str> {
    let objects = xml.split("<Contents>").skip(1).filter_map(|entry| element(entry, "Key"));
    let folders = xml.split("<CommonPrefixes>").skip(1).filter_map(|it| element(it, "Prefix"));
    objects.chain(folders).max()
}

/// The client fails a whole listing for one key that it finds odd, such as `a//b`. None is ours.
fn without_odd_keys(xml: &str) -> String {
    without(&without(xml, "Contents", "Key"), "CommonPrefixes", "Prefix")
}

/// Leaves out each `entry` whose `field` is odd.
fn without(mut xml: &str, entry: &str, field: &str) -> String {
    let (open, close, mut kept) = (format!("<{entry}>"), format!("</{entry}>"), String::new());
    while let Some(start) = xml.find(&open)
        && let Some(len) = xml[start..].find(&close)
    {
        let end = start + len + close.len();
        let is_odd = element(&xml[start..end], field).is_some_and(is_odd);
        kept += &xml[..if is_odd { start } else { end }];
        xml = &xml[end..];
    }
    kept + xml
}

/// A control character may come as a numbered reference.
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
}
