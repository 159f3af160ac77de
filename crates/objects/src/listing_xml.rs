//! The S3 client fails a whole listing for one key that it finds odd, such as `a//b`. None of those
//! is ours, so they are taken out before it looks.

use object_store::path::Path;

pub(super) fn without_odd_keys(xml: &str) -> String {
    without(&without(xml, "Contents", "Key"), "CommonPrefixes", "Prefix")
}

/// Leaves out each `entry` whose `field` is odd.
fn without(mut xml: &str, entry: &str, field: &str) -> String {
    let (open, close, mut kept) = (format!("<{entry}>"), format!("</{entry}>"), String::new());
    while let Some(start) = xml.find(&open)
        && let Some(len) = xml[start..].find(&close)
    {
        let end = start + len + close.len();
        let is_odd = super::failure::element(&xml[start..end], field).is_some_and(is_odd);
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
