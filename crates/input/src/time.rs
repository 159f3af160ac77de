//! Points in time, as common tools print them.

use std::{collections::BTreeSet, time::SystemTime};

use jiff::{
    SignedDuration, Timestamp,
    civil::DateTime,
    fmt::temporal::DateTimeParser,
    tz::{self, Offset, TimeZone},
};

use crate::{Result, parse_duration_with_unit, refused};

const EXPECTED: &str = "expected a date, a time and a zone, such as 2027-01-31T14:05:00Z or \
                        \"2027-01-31 15:05 +01:00\", or \"10m ago\"";

/// Formats of the text once commas and the zone are removed. In none can day and month be swapped.
const LAYOUTS: [&str; 10] = [
    // psql, git's --date=iso and Python
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M",
    // systemctl
    "%a %Y-%m-%d %H:%M:%S%.f",
    // git log, and date in the C, American and British locales
    "%a %b %d %H:%M:%S%.f %Y",
    "%a %b %d %I:%M:%S %p %Y",
    "%a %d %b %Y %I:%M:%S %p",
    "%a %d %b %H:%M:%S %Y",
    // date -R and HTTP
    "%a %d %b %Y %H:%M:%S",
    // JavaScript
    "%a %b %d %Y %H:%M:%S",
];

/// Parses ISO 8601, `10m ago`, `@UNIX_SECONDS`, and what psql, git, `date`, systemctl, JavaScript and
/// Python print. The zone is an offset, a name such as `Europe/Paris`, or an abbreviation that has
/// only one meaning. A time without one is refused, since a guess could be hours off.
pub fn parse_time(text: &str) -> Result<SystemTime> {
    // systemctl adds "; 5min ago", and JavaScript the zone's name in brackets.
    let typed = text.split([';', '(']).next().unwrap_or(text).trim();
    let text = typed.to_ascii_uppercase();
    if let Some(age) = text.strip_suffix("AGO") {
        let age = parse_duration_with_unit(&typed[..age.len()])?;
        return Ok(SystemTime::now() - age);
    }
    let timestamp = if let Some(seconds) = text.strip_prefix('@') {
        parse_unix_seconds(seconds).map_or(refused("expected seconds since 1970 after @"), Ok)?
    } else if let Ok(timestamp) = text.parse() {
        timestamp
    } else {
        parse_words(&text)?
    };
    SystemTime::try_from(timestamp).or(refused(EXPECTED))
}

fn parse_unix_seconds(text: &str) -> Option<Timestamp> {
    Timestamp::from_duration(SignedDuration::try_from_secs_f64(text.parse().ok()?).ok()?).ok()
}

fn parse_words(text: &str) -> Result<Timestamp> {
    let text = text.replace(", ", " ");
    let mut words: Vec<_> = text.split_whitespace().collect();
    let clock = words.iter().position(|word| word.contains(':')).unwrap_or(words.len());
    let zone = (clock + 1..words.len()).find(|index| is_zone(words[*index]));
    let zone = zone.map(|index| words.remove(index));
    let rest = words.join(" ");
    let local = LAYOUTS.iter().find_map(|layout| DateTime::strptime(layout, &rest).ok());
    match (local, zone) {
        (Some(local), Some(zone)) => in_zone(local, zone),
        (Some(_), None) => refused("it has no time zone; add UTC, or an offset such as +01:00"),
        (None, _) => refused(EXPECTED),
    }
}

fn is_zone(word: &str) -> bool {
    !word.starts_with(|first: char| first.is_ascii_digit()) && !matches!(word, "AM" | "PM")
}

fn in_zone(local: DateTime, name: &str) -> Result<Timestamp> {
    let offset = name.strip_prefix("UTC").or(name.strip_prefix("GMT")).unwrap_or(name);
    let zone = if matches!(offset, "" | "Z") {
        TimeZone::UTC
    } else if offset.starts_with(['+', '-']) || name.contains('/') {
        DateTimeParser::new().parse_time_zone(offset).or_else(|_| unknown_zone(name))?
    } else {
        TimeZone::fixed(offset_of_abbreviation(name, local)?)
    };
    zone.to_ambiguous_timestamp(local).unambiguous().or_else(|_| {
        refused(format!(
            "clocks in {name} showed that time twice or never; give an offset such as +01:00"
        ))
    })
}

/// Looks the abbreviation up in the system's time zone database.
fn offset_of_abbreviation(name: &str, local: DateTime) -> Result<Offset> {
    let around = Offset::UTC.to_timestamp(local).or(refused(EXPECTED))?;
    // Check every season, or PST in July would mean only Manila's time.
    let seasons = [-183, -91, 0, 91].map(|days| SignedDuration::from_hours(24 * days));
    let moments = seasons.map(|shift| around.checked_add(shift).unwrap_or(around));
    let mut offsets = BTreeSet::new();
    for zone in tz::db().available().filter_map(|zone| tz::db().get(zone.as_str()).ok()) {
        for moment in moments {
            let info = zone.to_offset_info(moment);
            if info.abbreviation().eq_ignore_ascii_case(name) {
                offsets.insert(info.offset());
            }
        }
    }
    match Vec::from_iter(offsets).as_slice() {
        [] => unknown_zone(name),
        [offset] => Ok(*offset),
        several => {
            let offsets: Vec<_> = several.iter().map(Offset::to_string).collect();
            refused(format!(
                "the zone {name} is ambiguous: it means {}; write the offset in its place",
                offsets.join(" or ")
            ))
        }
    }
}

fn unknown_zone<T>(name: &str) -> Result<T> {
    refused(format!("the zone {name} is not known here; write UTC, or an offset such as +01:00"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// 2027-01-03T14:05:00Z.
    fn moment() -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_798_985_100)
    }

    #[test]
    fn times_read_as_tools_print_them() {
        for text in [
            "2027-01-03T14:05:00Z",
            "2027-01-03t14:05z",
            "2027-01-03T15:05:00+0100",
            "20270103T140500Z",
            "2027-01-03 14:05:00+00",
            "2027-01-03 19:35:00+05:30",
            "2027-01-03 09:05:00 -0500",
            "2027-01-03 15:05 +01:00",
            " 2027-01-03 14:05:00 utc ",
            "2027-01-03 15:05:00 UTC+01:00",
            "2027-01-03 15:05:00 Europe/Paris",
            "Sun Jan 3 15:05:00 2027 +0100",
            "Sun Jan  3 14:05:00 UTC 2027",
            "Sun Jan  3 15:05:00 CET 2027",
            "Sun Jan  3 17:05:00 +03 2027",
            "Sun Jan  3 09:05:00 AM EST 2027",
            "Sun 03 Jan 2027 02:05:00 PM UTC",
            "Sun  3 Jan 14:05:00 GMT 2027",
            "Sun, 03 Jan 2027 14:05:00 -0000",
            "Sun, 03 Jan 2027 14:05:00 GMT",
            "Sun 2027-01-03 23:05:00 JST",
            "Sun 2027-01-03 14:05:00 UTC; 5min ago",
            "Sun Jan 03 2027 15:05:00 GMT+0100 (Central European Standard Time)",
            "@1798985100",
        ] {
            assert_eq!(parse_time(text), Ok(moment()), "{text}");
        }
        for text in [
            "2027-01-03 14:05:00.25+00",
            "2027-01-03T15:05:00,250000000+01:00",
            "2027-01-03 14:05:00.250 UTC",
            "@1798985100.25",
        ] {
            assert_eq!(parse_time(text), Ok(moment() + Duration::from_millis(250)), "{text}");
        }
        let before = SystemTime::now();
        let hour = Duration::from_secs(3600);
        let parsed = parse_time("1 hour ago").unwrap();
        assert!((before..=SystemTime::now()).contains(&(parsed + hour)));
    }

    #[test]
    fn an_ambiguous_time_is_refused_with_its_cause() {
        for (text, cause) in [
            ("2027-01-03 14:05:00", "no time zone"),
            ("2027-01-03T14:05:00.5", "no time zone"),
            ("Sun Jan  3 14:05:00 2027", "no time zone"),
            ("Sun Jan  3 14:05:00 CST 2027", "-06 or -05 or +08"),
            ("2027-07-03 14:05:00 PST", "ambiguous"),
            ("2027-01-03 14:05:00 IST", "ambiguous"),
            ("2027-01-03 14:05:00 XYZ", "XYZ is not known"),
            ("2027-01-03 14:05:00 GMT+1", "not known"),
            ("2026-10-25 02:30:00 Europe/Paris", "twice or never"),
            ("Mon Jan  3 14:05:00 UTC 2027", "expected"),
            ("01/03/2027 14:05:00 UTC", "expected"),
            ("2027-01-03", "expected"),
            ("yesterday", "expected"),
            ("", "expected"),
            ("ago", "expected"),
            ("1M ago", "minutes or months"),
            ("5 ago", "needs a unit"),
        ] {
            let message = parse_time(text).expect_err(text).to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
