//! The parameters that open a database as it was: `snapshot`, `at_time` and `at_version`.

use std::time::SystemTime;

use eeva_client::{Moment, Version};
use eeva_input::parse_time;

use super::{Parameters, parameters::parse};
use crate::{Error, Result};

/// A state that is read in place of the latest.
pub(crate) enum Past {
    Named(String),
    At(Moment),
}

const KEYS: [&str; 3] = ["snapshot", "at_time", "at_version"];

impl Past {
    /// The key and the value of each parameter that chooses a past state.
    pub fn parameters(uri: &Parameters) -> impl Iterator<Item = (&'static str, String)> {
        KEYS.into_iter().filter_map(|key| Some((key, uri.get(key)?)))
    }

    pub(super) fn read(uri: &Parameters) -> Result<Option<Self>> {
        let mut given = Self::parameters(uri);
        let Some((key, text)) = given.next() else { return Ok(None) };
        if let Some((other, _)) = given.next() {
            return Err(Error::refused(format!("{key} and {other} exclude each other; keep one")));
        }
        Ok(Some(match key {
            "at_time" => Self::At(Moment::Time(parse(key, &text, parse_time_in_uri)?)),
            "at_version" => Self::At(Moment::Version(parse_version(&text)?)),
            _ => Self::Named(text),
        }))
    }
}

fn parse_version(text: &str) -> Result<Version> {
    text.trim().parse().map(Version).map_err(|_| {
        Error::refused(format!("at_version must be a number, as in `eeva history`, not {text:?}"))
    })
}

/// SQLite leaves a `+` in a URI as it is. But URL encoders write one for a space, and drivers that
/// decode the URI first turn an offset's `+` into a space.
fn parse_time_in_uri(text: &str) -> eeva_input::Result<SystemTime> {
    if let Ok(time) = parse_time(text) {
        return Ok(time);
    }
    let spaced = text.replace('+', " ").replace("_ago", " ago").replace("-ago", " ago");
    parse_time(&spaced).or_else(|error| parse_with_unsigned_offset(&spaced).ok_or(error))
}

/// Takes the last word for an offset that has lost its `+`, if it follows the time of day.
fn parse_with_unsigned_offset(text: &str) -> Option<SystemTime> {
    let (local, offset) = text.trim_end().rsplit_once(' ')?;
    if !local.contains(':') {
        return None;
    }
    let local = local.trim_end();
    ["+", " +"].iter().find_map(|sign| parse_time(&format!("{local}{sign}{offset}")).ok())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_time_is_read_whatever_became_of_its_spaces_and_its_plus() {
        let moment = SystemTime::UNIX_EPOCH + Duration::from_secs(1_798_985_100);
        for text in [
            "2027-01-03T14:05:00Z",
            "2027-01-03T15:05:00+01:00",
            "2027-01-03T15:05+01:00",
            "2027-01-03 19:35:00+05:30",
            "2027-01-03 14:05:00+00",
            "2027-01-03 15:05 +01:00",
            "2027-01-03 09:05:00 -0500",
            "2027-01-03 14:05:00 UTC",
            "2027-01-03 15:05:00 UTC+01:00",
            "2027-01-03 09:05:00 America/New_York",
            "Sun Jan 3 15:05:00 2027 +0100",
            "Sun Jan  3 14:05:00 UTC 2027",
            "@1798985100",
        ] {
            for typed in [text.to_owned(), text.replace(' ', "+"), text.replace('+', " ")] {
                assert_eq!(parse_time_in_uri(&typed), Ok(moment), "{typed}");
            }
        }
        for text in ["10m ago", "10m+ago", "10+minutes+ago", "10m_ago", "10m-ago", "10mago"] {
            let before = SystemTime::now();
            let now = parse_time_in_uri(text).unwrap() + Duration::from_secs(600);
            assert!((before..=SystemTime::now()).contains(&now), "{text}");
        }
    }

    #[test]
    fn a_doubtful_moment_is_refused_with_its_cause() {
        for (query, cause) in [
            ("at_time=2027-01-03+14:05", "no time zone"),
            ("at_time=2027-01-03T14:05:00", "no time zone"),
            ("at_time=Sun+Jan+3+14:05:00+2027", "no time zone"),
            ("at_time=2027-01-03 14 05", "expected a date"),
            ("at_time=10m", "10m ago"),
            ("at_version=-1", "must be a number"),
            ("at_version=1&at_time=1m+ago", "at_time and at_version exclude each other"),
            ("at_version=1&snapshot=old", "snapshot and at_version exclude each other"),
        ] {
            let error = Past::read(&Parameters::from_query(query)).err().expect(query);
            assert!(error.to_string().contains(cause), "{query}: {error}");
        }
    }
}
