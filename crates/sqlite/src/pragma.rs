//! The pragmas that matter to the VFS, which sees each before SQLite does.

/// In the order in which SQLite tries them: it takes any prefix for the mode.
const JOURNAL_MODES: [&str; 6] = ["delete", "persist", "off", "truncate", "memory", "wal"];

pub(crate) enum Pragma {
    /// Whether the mode is exclusive.
    LockingMode(bool),
    /// Under exclusive locking, SQLite would enter this mode without the VFS's help.
    WalMode,
}

impl Pragma {
    pub fn parse(name: &str, value: &str) -> Option<Self> {
        match (name.to_ascii_lowercase().as_str(), value.to_ascii_lowercase().as_str()) {
            ("locking_mode", "exclusive") => Some(Self::LockingMode(true)),
            ("locking_mode", "normal") => Some(Self::LockingMode(false)),
            ("journal_mode", prefix) => {
                let mode = JOURNAL_MODES.into_iter().find(|mode| mode.starts_with(prefix))?;
                (mode == "wal").then_some(Self::WalMode)
            }
            _ => None,
        }
    }
}
