//! The table as of one commit.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use eeva_client::{
    Error as ServerError, Table, Version,
    blocking::{Client, Snapshot},
};

use crate::{
    error::{Error, Result},
    keeper::Keeper,
    read_ahead::ReadAhead,
};

/// SQLite has the real cache. This one serves the rest of a server page that holds several of
/// SQLite's.
const RECENT_PAGES: usize = 64;

pub(crate) struct View {
    client: Client,
    keeper: Arc<Keeper>,
    table: Table,
    /// Stands in for the latest state.
    named: Option<Snapshot>,
    /// The last version of the store at which `table` is known to be right.
    checked_at: Version,
    /// The run of the server in which it was.
    run_id: u64,
    /// The table has moved on, but the transaction's other databases keep this one where it is.
    is_held_back: bool,
    /// Whether a transaction has seen `table`, so that none may see an older one.
    was_read: bool,
    /// Open during a transaction. It always shows `table`.
    snapshot: Option<Snapshot>,
    /// Every transaction starts by reading this page.
    first_page: Option<Bytes>,
    recent: VecDeque<(u64, Bytes)>,
    read_ahead: ReadAhead,
}

impl View {
    pub fn new(client: Client, keeper: Arc<Keeper>, table: Table, named: Option<Snapshot>) -> Self {
        Self {
            named,
            run_id: client.info().run_id,
            is_held_back: false,
            was_read: false,
            client,
            keeper,
            checked_at: table.version,
            table,
            snapshot: None,
            first_page: None,
            recent: VecDeque::new(),
            read_ahead: ReadAhead::default(),
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn page_size(&self) -> usize {
        self.client.page_size()
    }

    /// For a look that was part of no transaction.
    pub fn forget_having_read(&mut self) {
        self.was_read = false;
    }

    /// The store's version in the latest snapshot that it has had.
    pub fn version(&self) -> Version {
        self.checked_at
    }

    pub fn is_of_named_snapshot(&self) -> bool {
        self.named.is_some()
    }

    pub fn is_held_back(&self) -> bool {
        self.is_held_back
    }

    /// Moves to the latest commit at which `others`, the views of this server that the transaction
    /// has already read, are still right. Tells whether the table may have changed.
    pub fn begin(&mut self, others: &mut [&mut Self]) -> Result<bool> {
        let (mut snapshot, mut table) = self.latest()?;
        let latest_version = table.version;
        let mut shows_all = true;
        for other in others.iter() {
            shows_all = shows_all && other.is_shown_by(&snapshot)?;
        }
        if shows_all {
            others.iter_mut().for_each(|other| other.hold(Some(snapshot.clone())));
        } else if let Some(earlier) = self.as_seen_beside(others)? {
            (snapshot, table) = earlier;
        }
        (self.is_held_back, self.was_read) = (table.version != latest_version, true);
        // The server may have started from a copy of its files, where versions mean other things.
        let run_id = self.client.info().run_id;
        let changed = std::mem::replace(&mut self.run_id, run_id) != run_id || table != self.table;
        if changed {
            (self.table, self.first_page) = (table, None);
            self.recent.clear();
        }
        self.hold(Some(snapshot));
        Ok(changed)
    }

    fn is_shown_by(&self, snapshot: &Snapshot) -> Result<bool> {
        match self.table_in(snapshot) {
            Err(Error::Moved) => Ok(false),
            table => Ok(table?.version == self.table.version),
        }
    }

    /// The table in the snapshot that `others` read. `None` if it is older there than this connection
    /// has already seen it, as after a commit of its own under an open cursor.
    fn as_seen_beside(&self, others: &[&mut Self]) -> Result<Option<(Snapshot, Table)>> {
        let held = others.iter().filter_map(|other| other.snapshot.clone());
        let snapshot = held.max_by_key(Snapshot::version).ok_or(Error::SnapshotLost)?;
        match self.table_in(&snapshot) {
            Err(Error::Moved) => Ok(None),
            Err(Error::Server(ServerError::SnapshotExpired(_))) => Err(Error::SnapshotLost),
            table => Ok(Some(table?)
                .filter(|table| !self.was_read || table.version >= self.table.version)
                .map(|table| (snapshot, table))),
        }
    }

    pub fn end(&mut self) {
        self.hold(None);
    }

    /// Moves to a commit of this connection's own, which gave page 0 `first_page` if it wrote it.
    pub fn advance(&mut self, version: Version, page_count: u64, first_page: Option<Bytes>) {
        (self.table.version, self.table.page_count) = (version, page_count);
        (self.checked_at, self.first_page) = (version, first_page);
        self.recent.clear();
        // A statement that is still running reads on, after the next writer has had its turn. If
        // this fails, the commit has succeeded all the same, and the next read tries again.
        let _ = self.resume();
    }

    /// A page below the table's page count.
    pub fn page(&mut self, number: u64) -> Result<Bytes> {
        let cached = match number {
            0 => self.first_page.as_ref(),
            _ => self.recent.iter().find(|(cached, _)| *cached == number).map(|(_, data)| data),
        };
        if let Some(data) = cached {
            return Ok(data.clone());
        }
        let data = match self.fetch(number) {
            Err(Error::Server(ServerError::SnapshotExpired(_))) => {
                self.end();
                self.fetch(number)
            }
            fetched => fetched,
        }?;
        if number == 0 {
            // A copy, so as not to keep a whole reply alive.
            self.first_page = Some(Bytes::copy_from_slice(&data));
        } else {
            self.recent.truncate(RECENT_PAGES - 1);
            self.recent.push_front((number, data.clone()));
        }
        Ok(data)
    }

    fn fetch(&mut self, number: u64) -> Result<Bytes> {
        let snapshot = match &self.snapshot {
            Some(snapshot) => snapshot.clone(),
            None => self.resume()?,
        };
        match self.read_ahead.read(&snapshot, &self.table, number) {
            Ok(Some(data)) => Ok(data),
            // The damaged page may be one that SQLite never asks for.
            Ok(None) | Err(ServerError::DataLoss(_)) => {
                Ok(snapshot.read_page(self.table.id, number)?.data)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Opens a new snapshot of the same contents, which is possible while nobody else has written.
    fn resume(&mut self) -> Result<Snapshot> {
        self.end();
        let (snapshot, table) = self.latest()?;
        if table.version != self.table.version {
            return Err(Error::SnapshotLost);
        }
        self.hold(Some(snapshot.clone()));
        Ok(snapshot)
    }

    fn latest(&self) -> Result<(Snapshot, Table)> {
        let look = || {
            let snapshot = self.named.clone().map_or_else(|| self.client.snapshot(), Ok)?;
            self.table_in(&snapshot).map(|table| (snapshot, table))
        };
        match look() {
            // The server has restarted, or another has taken its place, between the two calls.
            Err(Error::Server(ServerError::SnapshotExpired(_))) => look(),
            outcome => outcome,
        }
    }

    fn table_in(&self, snapshot: &Snapshot) -> Result<Table> {
        if snapshot.version() == self.checked_at && self.client.info().run_id == self.run_id {
            return Ok(self.table.clone());
        }
        // Another table of the same name could have another schema under the same schema cookie,
        // and SQLite would not notice.
        match snapshot.table(&self.table.name) {
            Ok(table) if table.id == self.table.id => Ok(table),
            Ok(_) | Err(ServerError::NotFound(_)) => Err(Error::Moved),
            Err(error) => Err(error.into()),
        }
    }

    fn hold(&mut self, snapshot: Option<Snapshot>) {
        self.checked_at = snapshot.as_ref().map_or(self.checked_at, Snapshot::version);
        self.read_ahead = ReadAhead::default();
        self.keeper.keep_snapshot(snapshot.clone());
        self.snapshot = snapshot;
    }
}
