//! Switches.

use crate::{Result, refused};

/// Takes `1`, `yes`, `true` and `on` and their opposites, in any case.
pub fn parse_boolean(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "1" | "yes" | "true" | "on" => Ok(true),
        "0" | "no" | "false" | "off" => Ok(false),
        _ => refused("expected 1 or 0"),
    }
}
