//! A database's connection to its server, and opening its table there.

use std::sync::Arc;

use eeva_client::{
    Begun, Error as ServerError, Lookup, TableId,
    blocking::{Client, Snapshot},
};
use eeva_connections::{LeaseClaim, SharedConnection, TableSnapshot, connect};

use super::KnownTable;
use crate::{
    Error, Result,
    config::{Past, Settings},
};

/// The start of the file is fetched with the table, since it has the schema and the first B-tree roots.
const PREFETCH_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    ReadOnly,
    ReadWrite,
    Create,
}

/// The process's connection to a server, with one database's settings.
pub(crate) struct Server {
    pub client: Client,
    pub connection: Arc<SharedConnection>,
    pub settings: Arc<Settings>,
}

pub(super) fn first_table(begun: Begun<Snapshot>) -> Option<TableSnapshot> {
    let Begun { snapshot, tables, run_id, .. } = begun;
    Some(TableSnapshot { snapshot: Arc::new(snapshot), table: tables.into_iter().next()??, run_id })
}

impl Server {
    /// Connects, and finds a database's table or creates it.
    pub fn open(
        name: &str,
        mode: OpenMode,
        settings: &Arc<Settings>,
    ) -> Result<(Self, TableSnapshot)> {
        let server = Self::connect(settings, None)?;
        match server.find(name, mode) {
            Err(Error::Server(error)) if server.needs_new_connection(&error) => {
                let server = Self::connect(settings, Some(&server))?;
                server.find(name, mode).map(|found| (server, found))
            }
            found => found.map(|found| (server, found)),
        }
    }

    /// Shares the process's connection, unless that is the one that `unusable` has.
    fn connect(settings: &Arc<Settings>, unusable: Option<&Self>) -> Result<Self> {
        let connection = connect(&settings.connection, unusable.map(|old| &old.connection))?;
        let client = connection.client.with_timeout(settings.timeout);
        Ok(Self { client, connection, settings: settings.clone() })
    }

    /// A connection that open databases share accepts only the store that it first met. It may also insist
    /// on that store's writer, or on a version that the store lost when it was restored from a copy.
    fn needs_new_connection(&self, error: &ServerError) -> bool {
        match error {
            ServerError::StoreChanged | ServerError::Unavailable(_) => true,
            ServerError::DeadlineExceeded(_) => {
                self.settings.connection.prefers_replicas || self.client.info().replica.is_some()
            }
            _ => false,
        }
    }

    fn find(&self, name: &str, mode: OpenMode) -> Result<TableSnapshot> {
        let client = &self.client;
        let prefetched = 0..(PREFETCH_BYTES / client.page_size()) as u64;
        // Only a look-up by id revalidates the table's cached pages.
        if let Some(known) = KnownTable::find(name, &self.settings) {
            let lookups = [Lookup::id(known.id).with_pages(prefetched.clone())];
            let found = first_table(client.snapshot_of(&lookups)?);
            if let Some(found) = found.filter(|found| found.table.name == name) {
                return Ok(found);
            }
        }
        let lookups = [Lookup::name(name).with_pages(prefetched)];
        let look_up = || -> Result<Option<TableSnapshot>> {
            let snapshot = Arc::new(match &self.settings.past {
                None => return Ok(first_table(client.snapshot_of(&lookups)?)),
                Some(Past::Named(name)) => client.named_snapshot(name)?,
                Some(Past::At(moment)) => client.snapshot_at(*moment)?,
            });
            let table = snapshot.look_up(&lookups)?.pop().flatten();
            Ok(table.map(|table| TableSnapshot { snapshot, table, run_id: client.info().run_id }))
        };
        let mut found = look_up()?;
        // Look first, since a read-only token may open what exists even if SQLite asks to create it.
        if found.is_none() && mode == OpenMode::Create {
            client.create_table_if_missing(name)?;
            found = look_up()?;
        }
        found.ok_or_else(|| {
            ServerError::NotFound(match self.settings.past {
                Some(Past::At(_)) => format!("there was no table named {name:?} at that moment"),
                _ => format!("there is no table named {name:?}"),
            })
            .into()
        })
    }

    pub fn claim(&self, table: TableId) -> Result<Arc<LeaseClaim>> {
        Ok(self.connection.claim(table, self.settings.timeout, self.settings.lease_timeout)?)
    }

    /// One server may have two addresses, and two servers may have copies of one store.
    pub fn is_same(&self, other: &Self) -> Result<bool> {
        if Arc::ptr_eq(&self.connection, &other.connection) {
            return Ok(true);
        }
        let is_same_run = || self.client.info().run_id == other.client.info().run_id;
        if self.client.info().store_id != other.client.info().store_id {
            return Ok(false);
        }
        if self.settings.address == other.settings.address || is_same_run() {
            return Ok(true);
        }
        // One of the clients may not have heard of a restart yet.
        self.client.stats().and(other.client.stats())?;
        Ok(is_same_run())
    }
}
