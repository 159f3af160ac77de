//! Finding a database's table, or making it.

use std::sync::Arc;

use eeva_client::{Error as ServerError, Lookup};

use crate::{
    abi,
    database::OpenMode,
    error::{Error, Result},
    recent::Look,
    server::Server,
    settings::Settings,
    view::first_look,
};

/// The start of the file comes along, since the schema and the roots of the first tables are there.
const FIRST_BYTES: usize = 64 << 10;

pub(crate) fn find(name: &str, mode: OpenMode, settings: &Settings) -> Result<(Server, Look)> {
    let commons = abi::commons();
    let server = Server::new(commons.hub(settings, None)?, settings);
    match find_on(&server, name, mode, settings) {
        Err(Error::Server(error)) if is_worth_a_new_connection(&server, &error) => {
            let server = Server::new(commons.hub(settings, Some(&server.hub))?, settings);
            find_on(&server, name, mode, settings).map(|look| (server, look))
        }
        found => Ok((server, found?)),
    }
}

/// The databases that are open insist on the store that they met, and perhaps on its writer, or on a version
/// that the store has lost by going back to a copy.
fn is_worth_a_new_connection(server: &Server, error: &ServerError) -> bool {
    match error {
        ServerError::StoreChanged | ServerError::Unavailable(_) => true,
        ServerError::DeadlineExceeded(_) => {
            server.prefers_replicas || server.client.info().replica.is_some()
        }
        _ => false,
    }
}

fn find_on(server: &Server, name: &str, mode: OpenMode, settings: &Settings) -> Result<Look> {
    let client = &server.client;
    let lookups = [Lookup::name(name).with_pages(0..(FIRST_BYTES / client.page_size()) as u64)];
    let look = || -> Result<Option<Look>> {
        let Some(snapshot) = &settings.snapshot else {
            return Ok(first_look(client.snapshot_of(&lookups)?));
        };
        let snapshot = Arc::new(client.named_snapshot(snapshot)?);
        let table = snapshot.look_up(&lookups)?.pop().flatten();
        Ok(table.map(|table| Look { snapshot, table, run_id: client.info().run_id }))
    };
    let mut found = look()?;
    // A read-only token may open what exists, though SQLite asks to create it.
    if found.is_none() && mode == OpenMode::Create {
        client.create_table_if_missing(name)?;
        found = look()?;
    }
    found.ok_or_else(|| ServerError::NotFound(format!("there is no table named {name:?}")).into())
}
