//! An open, named or past snapshot.

use std::{sync::Arc, time::SystemTime};

use eeva_client::Error;
use pyo3::prelude::*;

use crate::{
    arguments::{self, TableArgument},
    call::Call,
    connection::Connection,
    handle::Handle,
    records,
    streams::Scan,
};

#[pyclass(frozen, module = "eeva._native")]
pub struct Snapshot {
    handle: Handle<eeva_client::Snapshot>,
    #[pyo3(get)]
    version: u64,
    #[pyo3(get)]
    time: Option<SystemTime>,
}

impl Snapshot {
    pub fn new(snapshot: eeva_client::Snapshot, connection: Arc<Connection>) -> Self {
        Self {
            version: snapshot.version().0,
            time: snapshot.time(),
            handle: Handle::new("snapshot", snapshot, connection),
        }
    }
}

#[pymethods]
impl Snapshot {
    fn table(&self, name: String) -> PyResult<Call> {
        self.handle.call(async move |snapshot, connection| {
            Ok(connection.record(snapshot.table(&name).await?))
        })
    }

    fn tables(&self) -> PyResult<Call> {
        self.handle
            .call(async |snapshot, connection| Ok(connection.record(snapshot.tables().await?)))
    }

    fn read(&self, table: TableArgument, pages: Vec<u64>, is_scan: bool) -> PyResult<Call> {
        let count = pages.len();
        let call = self.handle.call(async move |snapshot, connection| {
            let access = arguments::access(is_scan);
            Ok(records::data(snapshot.read(table.id(&connection)?, &pages, access).await?))
        });
        Ok(call?.reading(count))
    }

    fn scan(
        &self,
        table: TableArgument,
        start: u64,
        stop: Option<u64>,
        newer_than: Option<u64>,
    ) -> PyResult<Call> {
        let range = arguments::scan_range(start, stop, newer_than);
        self.handle.call(async move |snapshot, connection| {
            Ok(Scan::new(snapshot.scan(table.id(&connection)?, range), connection))
        })
    }

    fn fork(&self, forks: Vec<(TableArgument, String)>, replace: bool) -> PyResult<Call> {
        self.handle.call(async move |snapshot, connection| {
            let forks = arguments::forks(&forks, &connection)?;
            let tables = match replace {
                true => snapshot.fork_replacing(&forks).await?,
                false => snapshot.fork(&forks).await?,
            };
            Ok::<_, Error>(connection.record(tables))
        })
    }

    fn close(&self) {
        self.handle.close();
    }
}
