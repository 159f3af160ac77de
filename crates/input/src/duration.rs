//! Durations.

use std::time::Duration;

use crate::{Result, refused};

/// Longer durations overflow when they are added to a clock reading.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Parses `30s`, `5 min` or `1h 30m`, up to a century. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return refused("M may mean minutes or months; write min or months");
    }
    let text = text.trim().to_ascii_lowercase();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    match duration {
        Some(duration) if duration <= CENTURY => Ok(duration),
        Some(_) => refused("the longest time allowed is 100 years"),
        None => refused("expected a time such as 500ms, 30s or 5m"),
    }
}

/// Like [`parse_duration`], for settings where a bare `30` may mean days or milliseconds. Only 0
/// needs no unit.
pub fn parse_duration_with_unit(text: &str) -> Result<Duration> {
    let duration = parse_duration(text)?;
    if !duration.is_zero() && text.trim().parse::<f64>().is_ok() {
        return refused("it needs a unit, as in 30s, 30min, 30h or 30d");
    }
    Ok(duration)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_read_as_typed() {
        for (text, millis) in
            [("30s", 30_000), ("5 min", 300_000), ("2", 2000), ("250MS", 250), ("1.5s", 1500)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "soon", "1e30", "200y", "1M", "6 M", "1y 6M"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_zero_goes_without_a_unit_where_one_is_needed() {
        for text in ["30", " 1.5 ", "1M"] {
            assert!(parse_duration_with_unit(text).is_err(), "{text}");
        }
        for (text, seconds) in [("0", 0), ("1m", 60), ("1 Min", 60), ("30D", 30 * 86_400)] {
            assert_eq!(parse_duration_with_unit(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        assert!(parse_duration_with_unit("1 month").unwrap().as_secs() > 30 * 86_400);
    }
}
