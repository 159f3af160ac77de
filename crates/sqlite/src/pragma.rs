//! The pragmas that matter to the VFS, which sees each before SQLite does.

/// In the order in which SQLite tries them: it takes any prefix for the mode.
const JOURNAL_MODES: [&str; 6] = ["delete", "persist", "off", "truncate", "memory", "wal"];

pub(crate) enum Pragma {
    /// Whether the mode is to be exclusive. `None` only asks.
    LockingMode(Option<bool>),
    /// Under exclusive locking, SQLite would enter this mode without the VFS's help.
    WalMode,
}

impl Pragma {
    pub fn parse(name: &str, value: Option<&str>) -> Option<Self> {
        let value = value.map(str::to_ascii_lowercase);
        match (name.to_ascii_lowercase().as_str(), value.as_deref()) {
            ("locking_mode", Some("exclusive")) => Some(Self::LockingMode(Some(true))),
            ("locking_mode", Some("normal")) => Some(Self::LockingMode(Some(false))),
            ("locking_mode", _) => Some(Self::LockingMode(None)),
            ("journal_mode", Some(prefix)) => {
                let mode = JOURNAL_MODES.into_iter().find(|mode| mode.starts_with(prefix))?;
                (mode == "wal").then_some(Self::WalMode)
            }
            _ => None,
        }
    }
}
