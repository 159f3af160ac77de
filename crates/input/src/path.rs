//! Paths on this machine.
//!
//! No shell expands a config file, a unit file or a URI. Text that was meant for a shell, or as an
//! address on another machine, must not become the name of a new folder.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use crate::{Result, refused};

/// Expands a leading `~`. Refuses `~user`, an unexpanded variable, a URL and `HOST:PATH`. A name
/// that follows `./` is taken literally.
pub fn parse_path(text: impl AsRef<OsStr>) -> Result<PathBuf> {
    parse_with_home(Path::new(&text), std::env::home_dir())
}

fn parse_with_home(path: &Path, home: Option<PathBuf>) -> Result<PathBuf> {
    let text = path.to_string_lossy();
    check_start(&text)?;
    let expanded = match path.strip_prefix("~") {
        Ok(rest) => in_home(path, rest, home)?,
        Err(_) => path.to_owned(),
    };
    check_names(&expanded.to_string_lossy())?;
    Ok(expanded)
}

/// What comes before the colon, if `text` reads as a URL or as `HOST:PATH` does to scp and rclone.
/// A time of day, as in `shop-14:05.db`, does not.
pub fn remote_prefix(text: &str) -> Option<&str> {
    let first_name = text.split('/').next()?;
    let (before, after) = first_name.split_once(':')?;
    let hour_digits = before.bytes().rev().take_while(u8::is_ascii_digit).count();
    let minute_digits = after.bytes().take_while(u8::is_ascii_digit).count();
    let is_address = before.contains('@') || before.parse::<std::net::Ipv4Addr>().is_ok();
    let is_time_of_day = hour_digits >= 2 && minute_digits == 2 && !is_address;
    if is_time_of_day { None } else { Some(before) }
}

fn check_start(text: &str) -> Result<()> {
    let reason = if text.is_empty() {
        return refused("expected a path, and this is empty");
    } else if text.starts_with(['"', '\'']) || text.starts_with(char::is_whitespace) {
        "it starts with a quote or a space; remove that"
    } else if text.starts_with('~') && text != "~" && !text.starts_with("~/") {
        "only ~/ is expanded; write another user's home in full"
    } else if remote_prefix(text).is_some() || text.starts_with(r"\\") {
        "it looks like a URL or another machine's path; give a path on this machine"
    } else {
        return Ok(());
    };
    refused(format!("{reason}, or write {:?} for that very name", format!("./{text}")))
}

fn in_home(path: &Path, rest: &Path, home: Option<PathBuf>) -> Result<PathBuf> {
    let Some(home) = home.filter(|home| home.is_absolute()) else {
        return refused("~ is not known, since HOME names no folder; write the path in full");
    };
    let expanded = home.join(rest);
    // A store in a folder literally named ~ must not be ignored in favour of a new, empty store.
    if path.exists() {
        return refused(format!(
            "it is also in a folder named ~ here; write {:?} for that, or {expanded:?}",
            Path::new(".").join(path)
        ));
    }
    Ok(expanded)
}

fn check_names(text: &str) -> Result<()> {
    let mut end = 0;
    for name in text.split('/') {
        let folder = &text[..end];
        end += name.len() + 1;
        let reason = if has_variable(name) {
            "has a variable that nothing has expanded; write its value"
        } else if name.ends_with(['\r', '\n']) {
            "ends with a line break; remove that"
        } else {
            continue;
        };
        // Accept a name that exists, since programs pass on whole paths without escaping them.
        let exists = !folder.is_empty() && Path::new(&text[..end - 1]).exists();
        if !(exists || folder == "./" || folder.ends_with("/./")) {
            let literal = format!("{folder}./{}", &text[folder.len()..]);
            return refused(format!("{name:?} {reason}, or write {literal:?} for that very name"));
        }
    }
    Ok(())
}

/// `$NAME`, `${NAME}`, or Kubernetes' `$(NAME)`.
fn has_variable(name: &str) -> bool {
    let starts_variable = |next: char| next.is_ascii_alphabetic() || "_{(".contains(next);
    name.split('$').skip(1).any(|rest| rest.starts_with(starts_variable))
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;
    use crate::Error;

    fn parse(text: &str) -> Result<PathBuf> {
        parse_with_home(Path::new(text), Some("/home/me".into()))
    }

    #[test]
    fn a_tilde_is_the_home_folder() {
        assert_eq!(parse("~").unwrap(), Path::new("/home/me"));
        assert_eq!(parse("~/a/b").unwrap(), Path::new("/home/me/a/b"));
        assert_eq!(parse("~//a").unwrap(), Path::new("/home/me/a"));
        for home in [None, Some("".into())] {
            assert!(parse_with_home(Path::new("~/a"), home).unwrap_err().0.contains("HOME"));
        }
    }

    #[test]
    fn ordinary_paths_stay_as_they_are() {
        for text in [
            "-",
            "a b/c",
            "../a",
            "/a/b:c",
            "a/~",
            "a~",
            "c$/5$",
            "at 12:00",
            "2027-01-31T14:05:00Z",
        ] {
            assert_eq!(parse(text).unwrap().as_os_str(), text);
        }
        let latin1 = OsStr::from_bytes(b"caf\xe9/a");
        assert_eq!(parse_path(latin1).unwrap(), latin1);
    }

    #[test]
    fn an_ambiguous_path_is_refused_with_a_spelling_that_works() {
        for (text, literal) in [
            ("~me/a", "./~me/a"),
            ("$HOME/a", "./$HOME/a"),
            ("/srv/${NAME}/a", "/srv/./${NAME}/a"),
            ("./a/shop-$(POD)", "./a/./shop-$(POD)"),
            ("s3://b/a", "./s3://b/a"),
            ("b2:b:a", "./b2:b:a"),
            ("me@nas01:22/a", "./me@nas01:22/a"),
            ("10.0.0.12:80/b", "./10.0.0.12:80/b"),
            (r"C:\a", r"./C:\a"),
            (r"\\nas\a", r"./\\nas\a"),
            ("\"/a\"", "./\"/a\""),
            (" /a", "./ /a"),
            ("/a/b\r", "/a/./b\r"),
        ] {
            let Error(message) = parse(text).unwrap_err();
            assert!(message.contains(&format!("{literal:?}")), "{message}");
            assert_eq!(parse(literal).unwrap().as_os_str(), literal);
        }
        assert!(parse("").is_err());
    }

    #[test]
    fn a_name_with_a_dollar_is_taken_where_it_exists() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("$RECYCLE.BIN/a");
        assert!(parse_path(&path).is_err());
        std::fs::create_dir(path.parent().unwrap()).unwrap();
        assert_eq!(parse_path(&path).unwrap(), path);
    }
}
