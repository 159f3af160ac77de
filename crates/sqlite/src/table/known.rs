//! The databases that this process has had open, so that opening one again needs no round trip.
//!
//! An entry is only a hint. The database's first lock looks the table up, and finds any change.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
};

use eeva_client::TableId;
use eeva_connections::{connected_run, process_local};

use crate::config::Settings;

/// Past this many, all are forgotten.
const MAX_KNOWN_TABLES: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct KnownTable {
    pub id: TableId,
    /// SQLite's page size. If SQLite guessed another, it would lock the database a second time.
    pub page_size: usize,
}

/// By the server's run id and the table's name.
#[derive(Default)]
struct KnownTables(Mutex<HashMap<(u64, String), KnownTable>>);

impl KnownTable {
    /// `None` unless the process is still connected to the server on which it had the table open.
    pub fn find(name: &str, settings: &Settings) -> Option<Self> {
        if settings.past.is_some() {
            return None;
        }
        let key = (connected_run(&settings.connection)?, name.to_owned());
        let known = process_local::<KnownTables>();
        known.0.lock().unwrap_or_else(PoisonError::into_inner).get(&key).copied()
    }

    pub(super) fn remember(self, run_id: u64, name: &str) {
        let known = process_local::<KnownTables>();
        let mut tables = known.0.lock().unwrap_or_else(PoisonError::into_inner);
        if tables.len() >= MAX_KNOWN_TABLES {
            tables.clear();
        }
        tables.insert((run_id, name.to_owned()), self);
    }
}
