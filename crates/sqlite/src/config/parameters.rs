//! The parameters of a URI, and which of them are allowed.
//!
//! SQLite ignores a parameter that it doesn't know. Here a misspelt name could mean no TLS, or the live
//! database in place of a snapshot, so each must be known to the extension, to SQLite or to a driver.

use crate::{Error, Result};

/// The extension's own parameters.
pub(super) const SETTINGS: [&str; 15] = [
    "server",
    "prefer_replicas",
    "token",
    "token_file",
    "tls_ca",
    "tls_cert",
    "tls_key",
    "snapshot",
    "at_time",
    "at_version",
    "page_cache",
    "max_staleness",
    "timeout",
    "eeva_timeout",
    "lease_timeout",
];

const SQLITE_PARAMETERS: &str =
    "vfs mode cache immutable nolock psow modeof 8_3_names exclusive readonly_shm reserve";

/// Options that drivers and builds with encryption leave in the URI, and pragmas that they take
/// there. Go's drivers start theirs with an underscore.
const DRIVER_PARAMETERS: &str = "uri check_same_thread cached_statements detect_types isolation_level \
    autocommit connection_limit pool_timeout socket_timeout charset loc parseTime open_mode \
    shared_cache transaction_mode enable_load_extension date_class date_precision date_string_format \
    key hexkey textkey cipher kdf_iter legacy \
    application_id auto_vacuum automatic_index busy_timeout cache_size cache_spill \
    case_sensitive_like defer_foreign_keys encoding foreign_keys journal_mode journal_size_limit \
    locking_mode mmap_size page_size read_uncommitted recursive_triggers secure_delete synchronous \
    temp_store trusted_schema user_version wal_autocheckpoint";

/// Other tools' words for a setting, in lower case and without punctuation.
const SYNONYMS: [(&str, &str); 8] = [
    ("server", "host port address addr url endpoint"),
    ("token", "password auth authtoken bearer"),
    ("tls_ca", "tls ssl sslmode sslca sslrootcert ca cafile cacert tlscafile tlscacert"),
    ("tls_cert", "cert sslcert tlscertfile"),
    ("snapshot", "snap snapshotname"),
    ("at_time", "at asof time timestamp"),
    ("at_version", "version"),
    ("mode", "ro readonly"),
];

/// Keys and values, in the URI's order.
pub(crate) struct Parameters(pub Vec<(String, String)>);

impl Parameters {
    pub fn get(&self, key: &str) -> Option<String> {
        self.0.iter().find(|pair| pair.0 == key).map(|pair| pair.1.clone())
    }

    /// No message quotes a value, which may be a token.
    pub fn check(&self) -> Result<()> {
        for (index, (key, value)) in self.0.iter().enumerate() {
            if SETTINGS.contains(&key.as_str()) {
                if value.trim().is_empty() {
                    return Err(Error::refused(format!("{key} is empty; give it a value")));
                }
                if self.get(key).as_ref() != Some(value) {
                    return Err(Error::refused(format!("{key} is given twice; keep one")));
                }
            } else if !is_foreign(key) {
                return Err(unknown(index, key, value));
            }
            if let Some(inner) = parameter_within(value) {
                return Err(Error::refused(format!(
                    "{inner} is part of the value of {key}; put & between parameters"
                )));
            }
        }
        Ok(())
    }

    /// Whether the URI is for a table, but misspells `vfs` or leaves it out.
    pub fn lacks_vfs(&self) -> bool {
        let is_for_table = |(key, value): &(String, String)| {
            // Drivers have a timeout of their own.
            (SETTINGS.contains(&key.as_str()) && key != "timeout")
                || (value == "eeva" && distance(key, "vfs") <= 1)
        };
        self.get("vfs").is_none() && self.0.iter().any(is_for_table)
    }
}

/// Whether the parameter is SQLite's, a driver's or the program's.
fn is_foreign(key: &str) -> bool {
    if key.starts_with('_') {
        // `_timeout` is a Go driver's busy timeout.
        return key == "_timeout" || SETTINGS.iter().all(|name| distance(key, name) > 1);
    }
    SQLITE_PARAMETERS.split(' ').chain(DRIVER_PARAMETERS.split(' ')).any(|known| known == key)
}

/// A setting that was joined to `value` with the wrong character, and so would be lost.
fn parameter_within(value: &str) -> Option<&'static str> {
    let keys = value.split(['?', ';', ',', ' ']).skip(1).filter_map(|part| part.split_once('='));
    keys.filter_map(|(key, _)| SETTINGS.into_iter().find(|name| distance(key, name) == 0)).next()
}

fn unknown(index: usize, key: &str, value: &str) -> Error {
    // Anything else may be a token, or the rest of one after an `&`.
    let is_name = !value.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
    let name = if is_name { key.to_owned() } else { format!("number {}", index + 1) };
    Error::refused(match right_spelling(key) {
        Some(spelling) => format!("unknown parameter {name}; write {spelling}"),
        None => format!(
            "unknown parameter {name}; eeva's are {}, and a program's own must start with _",
            SETTINGS.join(", ")
        ),
    })
}

fn right_spelling(key: &str) -> Option<&'static str> {
    let key = normalize(key);
    // As the environment variables are spelt.
    let key = key.strip_prefix("eeva").unwrap_or(&key);
    let key = key.strip_prefix("client").unwrap_or(key);
    let synonym = SYNONYMS.iter().find(|(_, words)| words.split(' ').any(|word| word == key));
    if let Some((spelling, _)) = synonym {
        return Some(spelling);
    }
    let known = SETTINGS.into_iter().chain(SQLITE_PARAMETERS.split(' '));
    known.min_by_key(|known| distance(key, known)).filter(|known| distance(key, known) <= 2)
}

/// The number of typing errors between two names, apart from case and punctuation.
fn distance(one: &str, other: &str) -> usize {
    strsim::osa_distance(&normalize(one), &normalize(other))
}

fn normalize(name: &str) -> String {
    name.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

/// Parses a value as the `eeva` command does, and names the setting if that fails.
pub(super) fn parse<'a, T>(
    key: &str,
    text: &'a str,
    read: fn(&'a str) -> eeva_input::Result<T>,
) -> Result<T> {
    read(text).map_err(|error| Error::refused(format!("{key} can't be {text:?}: {error}")))
}

#[cfg(test)]
impl Parameters {
    pub fn from_query(query: &str) -> Self {
        let pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        Self(pairs.map(|(key, value)| (key.into(), value.into())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(query: &str) -> String {
        Parameters::from_query(query).check().expect_err(query).to_string()
    }

    #[test]
    fn a_near_miss_is_refused_with_the_right_spelling() {
        for name in SETTINGS.into_iter().filter(|name| !name.ends_with("timeout")) {
            let near_misses = [
                name.to_uppercase(),
                format!("{name}s"),
                format!("--{}", name.replace('_', "-")),
                format!("_{name}"),
                format!("EEVA_CLIENT_{name}"),
                name[1..].to_owned(),
            ];
            for key in near_misses {
                assert!(refusal(&format!("{key}=x")).ends_with(&format!("write {name}")), "{key}");
            }
        }
        for (key, right) in [("sslmode", "tls_ca"), ("Mode", "mode"), ("snpashot", "snapshot")] {
            assert!(refusal(&format!("{key}=x")).ends_with(&format!("write {right}")), "{key}");
        }
        assert!(refusal("encrypt=1").contains("unknown parameter encrypt"));
    }

    #[test]
    fn a_setting_is_never_lost_in_silence() {
        for (query, cause) in [
            ("snapshot=", "snapshot is empty"),
            ("tls_ca", "tls_ca is empty"),
            ("snapshot=a&snapshot=b", "given twice"),
            ("server=a:1&server=https://a:1", "given twice"),
            ("_fk=1?snapshot=old", "put & between"),
            ("token=s3cret;tls-ca=ca.pem", "put & between"),
            ("token=a&s3cret", "number 2"),
        ] {
            let refusal = refusal(query);
            assert!(refusal.contains(cause) && !refusal.contains("s3cret"), "{refusal}");
        }
    }

    #[test]
    fn the_parameters_of_sqlite_and_of_drivers_pass() {
        let query = "vfs=eeva&mode=rwc&cache=shared&immutable=0&nolock=0&psow=1&modeof=a&uri=true&\
            _busy_timeout=5&_timeout=5&_pragma=a(1)&_pragma=b(2)&_fk=1&_txlock=immediate&_loc=auto&\
            _auth&journal_mode=WAL&check_same_thread=false&server=a:1&server=a:1";
        Parameters::from_query(query).check().unwrap();
    }
}
