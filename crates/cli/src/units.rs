//! Sizes and times as people type them.

use std::time::{Duration, SystemTime};

/// Parses `512MiB`, `1g` or `2 GB`. Every suffix is a power of 1024, as in PostgreSQL's settings,
/// so that `8k` and `8 KB` are both a valid page size.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lowered = text.trim().to_ascii_lowercase().replace('_', "");
    let stem = lowered.strip_suffix("ib").or(lowered.strip_suffix('b')).unwrap_or(&lowered);
    let binary =
        if stem.ends_with(['k', 'm', 'g', 't']) { format!("{stem}ib") } else { lowered.clone() };
    let size = binary.parse::<bytesize::ByteSize>();
    size.map(|size| size.0).map_err(|_| "expected a size such as 8KiB, 512MiB or 1g".to_owned())
}

/// Parses `30s`, `5 min` or `1h 30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_ascii_lowercase();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    // Longer times overflow when they are added to a clock reading.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    duration
        .filter(|duration| *duration <= CENTURY)
        .ok_or_else(|| "expected a time such as 500ms, 30s or 5m".to_owned())
}

/// Like [`parse_duration`], for where a wrong guess could lose data. `30` may be meant as days or as
/// milliseconds, and `1M` as a month, so those are refused.
pub fn parse_unambiguous_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if !duration.is_zero() && text.trim().parse::<f64>().is_ok() {
        return Err("it needs a unit, as in 30s, 30min, 30h or 30d".into());
    }
    if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M may mean minutes or months; write min or months".into());
    }
    Ok(duration)
}

/// Parses `2027-01-31T14:05:00Z`, `2027-01-31 15:05:00+01:00` or `10m ago`. A time without a zone is
/// refused, since a wrong guess would restore the wrong hour.
pub fn parse_time(text: &str) -> Result<SystemTime, String> {
    let (typed, text) = (text.trim(), text.trim().to_ascii_uppercase());
    if let Some(age) = text.strip_suffix("AGO") {
        let age = parse_unambiguous_duration(&typed[..age.len()])?;
        return SystemTime::now().checked_sub(age).ok_or_else(|| "that is too long ago".into());
    }
    let parse = || {
        let text =
            text.strip_suffix("UTC").map_or(text.clone(), |rest| format!("{}Z", rest.trim_end()));
        chrono::DateTime::parse_from_rfc3339(&text).ok().map(SystemTime::from)
    };
    parse().ok_or_else(|| r#"expected a time with its zone, such as 2027-01-31T14:05:00Z or 2027-01-31T15:05:00+01:00, or "10m ago""#.into())
}

/// Formats a size for people, such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        for (text, bytes) in [
            ("512MiB", 512 << 20),
            ("1g", 1 << 30),
            (" 2 GB ", 2 << 30),
            ("1.5k", 1536),
            ("8192", 8192),
            ("8192 B", 8192),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1", "lots", "1,5g", "1 parsec"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn moments_need_a_zone() {
        let expected = SystemTime::UNIX_EPOCH + Duration::from_millis(86_400_500);
        for text in
            ["1970-01-02T00:00:00.5Z", "1970-01-02 01:00:00.500+01:00", "1970-01-02 00:00:00.5 utc"]
        {
            assert_eq!(parse_time(text), Ok(expected), "{text}");
        }
        assert!(parse_time("1h ago").unwrap().elapsed().unwrap() >= Duration::from_secs(3600));
        for text in ["", "1970-01-02 00:00:00", "1970-01-02", "ago", "yesterday", "1M ago", "5 ago"]
        {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_that_could_be_misread_is_refused_where_that_loses_data() {
        for text in ["1M", "6 M", "1y 6M", "30", " 1.5 "] {
            assert!(parse_unambiguous_duration(text).is_err(), "{text}");
        }
        for (text, seconds) in [("0", 0), ("1m", 60), ("1 Min", 60), ("30D", 30 * 86_400)] {
            assert_eq!(
                parse_unambiguous_duration(text),
                Ok(Duration::from_secs(seconds)),
                "{text}"
            );
        }
        assert!(parse_unambiguous_duration("1 month").unwrap().as_secs() > 30 * 86_400);
    }

    #[test]
    fn times_read_as_typed() {
        for (text, millis) in [("30s", 30_000), ("5 min", 300_000), ("2", 2000), ("250MS", 250)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "-1", "soon", "1e30"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
