//! The flags that choose which state of the store a command reads.

use std::{fmt, time::SystemTime};

use anyhow::anyhow;
use eeva_client::{
    Error, Moment, Stamp, Table, Version,
    blocking::{Client, Snapshot},
};
use eeva_input::parse_time;
use serde::Serialize;

use crate::common::connection::{if_missing, if_no_snapshot};

#[derive(clap::Args, Default)]
#[group(multiple = false)]
#[command(about = None, long_about = None)]
pub struct SourceFlags {
    /// Take the tables as this named snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Take the tables as they were at this time, such as 2027-01-31T14:05:00Z or "10m ago"
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at_time: Option<SystemTime>,
    /// Take the tables as they were after this commit; see `eeva history`
    #[arg(long, value_name = "VERSION")]
    at_version: Option<u64>,
}

impl SourceFlags {
    pub fn is_named_snapshot(&self) -> bool {
        self.snapshot.is_some()
    }

    pub fn is_latest(&self) -> bool {
        self.snapshot.is_none() && self.moment().is_none()
    }

    /// `None` if the flags choose the latest state.
    pub fn open(&self, client: &Client) -> anyhow::Result<Option<Snapshot>> {
        if let Some(name) = &self.snapshot {
            return Ok(Some(client.named_snapshot(name).map_err(if_no_snapshot)?));
        }
        let Some(moment) = self.moment() else { return Ok(None) };
        Ok(Some(client.snapshot_at(moment)?))
    }

    /// [`open`](Self::open) for the async client.
    pub async fn open_async(
        &self,
        client: &eeva_client::Client,
    ) -> anyhow::Result<Option<eeva_client::Snapshot>> {
        if let Some(name) = &self.snapshot {
            return Ok(Some(client.named_snapshot(name).await.map_err(if_no_snapshot)?));
        }
        let Some(moment) = self.moment() else { return Ok(None) };
        Ok(Some(client.snapshot_at(moment).await?))
    }

    fn moment(&self) -> Option<Moment> {
        self.at_version.map(Version).map(Moment::Version).or(self.at_time.map(Moment::Time))
    }

    /// Like [`if_no_table`](Self::if_no_table), for the table of a volume.
    pub fn if_no_volume(&self, error: Error, name: &str, at: Option<&At>) -> anyhow::Error {
        let place = match (&error, &self.snapshot, at) {
            (Error::NotFound(_), Some(snapshot), _) => format!(" in the snapshot {snapshot:?}"),
            (Error::NotFound(_), _, Some(at)) => format!(" at {at}"),
            (Error::NotFound(_), ..) => String::new(),
            _ => return error.into(),
        };
        anyhow!("there is no volume named {name:?}{place}; `eeva volume list` lists the volumes")
    }

    /// Says where a table was looked for, if it was not found. `at` is the moment that was opened.
    pub fn if_no_table(&self, error: Error, at: Option<&At>) -> anyhow::Error {
        match (error, &self.snapshot, at) {
            (error @ Error::NotFound(_), Some(name), _) => anyhow!(
                "{error} in the snapshot {name:?}; `eeva tables --snapshot` lists its tables"
            ),
            (error @ Error::NotFound(_), _, Some(at)) => anyhow!(
                "{error} at {at}; `eeva tables --at-version {}` lists the tables of that moment, and \
                 `eeva history` says when each came and went",
                at.version
            ),
            (error, ..) => if_no_table(error),
        }
    }
}

/// The table that had `name` in the snapshot, or else the one that has it now, under its name of then.
pub fn find_table(client: &Client, snapshot: &Snapshot, name: &str) -> Result<Table, Error> {
    match snapshot.table(name) {
        Err(missing @ Error::NotFound(_)) => {
            let now = client.table(name)?;
            snapshot.tables()?.into_iter().find(|then| then.id == now.id).ok_or(missing)
        }
        found => found,
    }
}

/// Adds advice if a table was not found in the latest state.
pub fn if_no_table(error: Error) -> anyhow::Error {
    if_missing(error, "`eeva tables` lists the tables, and `eeva history` those dropped or renamed")
}

/// A past commit as the commands report it.
#[derive(Clone, Serialize)]
pub struct At {
    pub version: Version,
    /// In RFC 3339, which `--at-time` accepts.
    pub time: String,
}

impl At {
    pub fn new(Stamp { version, time }: Stamp) -> Self {
        Self { version, time: humantime::format_rfc3339_millis(time).to_string() }
    }

    /// The commit that was found, if this is a snapshot of a past moment.
    pub fn of(snapshot: &Snapshot) -> Option<Self> {
        Some(Self::new(Stamp { version: snapshot.version(), time: snapshot.time()? }))
    }
}

impl fmt::Display for At {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "version {} ({})", self.version, self.time)
    }
}

/// Such as `, as of version 7 (…)`, or nothing.
pub fn as_of(at: Option<&At>) -> String {
    at.map(|at| format!(", as of {at}")).unwrap_or_default()
}
