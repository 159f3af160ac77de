use std::sync::Arc;

use eeva_client::{Error as ServerError, Lookup};
use eeva_connections::TableSnapshot;

use super::{Server, TableView, view::first_table};
use crate::{Error, Result, config::Settings};

/// The start of the file is fetched with the table, since it has the schema and the first B-tree roots.
const PREFETCH_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    ReadOnly,
    ReadWrite,
    Create,
}

/// Finds a database's table, or creates it.
pub(crate) fn open(name: &str, mode: OpenMode, settings: &Arc<Settings>) -> Result<TableView> {
    let server = Server::connect(settings, None)?;
    match find(&server, name, mode) {
        Err(Error::Server(error)) if needs_new_connection(&server, &error) => {
            let server = Server::connect(settings, Some(&server))?;
            find(&server, name, mode).and_then(|found| TableView::open(server, found))
        }
        found => TableView::open(server, found?),
    }
}

/// A connection that open databases share accepts only the store that it first met. It may also insist
/// on that store's writer, or on a version that the store lost when it was restored from a copy.
fn needs_new_connection(server: &Server, error: &ServerError) -> bool {
    match error {
        ServerError::StoreChanged | ServerError::Unavailable(_) => true,
        ServerError::DeadlineExceeded(_) => {
            server.settings.connection.prefers_replicas || server.client.info().replica.is_some()
        }
        _ => false,
    }
}

fn find(server: &Server, name: &str, mode: OpenMode) -> Result<TableSnapshot> {
    let client = &server.client;
    let lookups = [Lookup::name(name).with_pages(0..(PREFETCH_BYTES / client.page_size()) as u64)];
    let look_up = || -> Result<Option<TableSnapshot>> {
        let Some(snapshot) = &server.settings.snapshot else {
            return Ok(first_table(client.snapshot_of(&lookups)?));
        };
        let snapshot = Arc::new(client.named_snapshot(snapshot)?);
        let table = snapshot.look_up(&lookups)?.pop().flatten();
        Ok(table.map(|table| TableSnapshot { snapshot, table, run_id: client.info().run_id }))
    };
    let mut found = look_up()?;
    // Look first, since a read-only token may open what exists even if SQLite asks to create it.
    if found.is_none() && mode == OpenMode::Create {
        client.create_table_if_missing(name)?;
        found = look_up()?;
    }
    found.ok_or_else(|| ServerError::NotFound(format!("there is no table named {name:?}")).into())
}
