//! A client: its catalog, its reads, and the handles that it opens.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use eeva_client::{CacheStats, Error, Moment, Result, TransactionRetry, Version};
use eeva_connections::{ForkGuard, MAX_LEASE_TIMEOUT};
use parking_lot::Mutex;
use pyo3::{prelude::*, types::PyDict};

use crate::{
    arguments::{self, TableArgument, parse},
    call::Call,
    connection::{Config, Connection},
    error::{exception, invalid},
    lease::Lease,
    records::{self, Record},
    snapshot::Snapshot,
    streams::{Scan, Watch},
    transaction::Transaction,
};

const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
const MIN_LEASE_TIMEOUT: Duration = Duration::from_millis(100);

#[pyclass(frozen, module = "eeva._native")]
pub struct Client {
    config: Arc<Config>,
    /// `None` once the client is closed.
    connection: Mutex<Option<ForkGuard<Arc<Connection>>>>,
}

impl Client {
    /// In the child of a fork, this makes a new connection.
    fn connection(&self) -> Result<Arc<Connection>> {
        let mut guard = self.connection.lock();
        let guard = guard.as_mut().ok_or(Error::InvalidArgument("the client is closed".into()))?;
        if let Some(connection) = guard.get() {
            return Ok(connection.clone());
        }
        let connection = Arc::new(Connection::new(self.config.clone())?);
        *guard = ForkGuard::new(connection.clone());
        Ok(connection)
    }

    fn call<F, R>(
        &self,
        call: impl FnOnce(eeva_client::Client, Arc<Connection>) -> F + Send + 'static,
    ) -> PyResult<Call>
    where
        F: Future<Output = Result<R>> + Send,
        R: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let connection = self.connection().map_err(exception)?;
        Ok(Call::new(connection.clone(), async move {
            let client = connection.client().await?.clone();
            call(client, connection).await
        }))
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(settings: &Bound<'_, PyDict>, cache: &str, is_async: bool) -> PyResult<Self> {
        let config = Arc::new(Config {
            options: arguments::options(settings)?,
            cache_bytes: parse("cache", cache, eeva_input::parse_size)?,
            is_async,
            store_id: OnceLock::new(),
        });
        let connection = Arc::new(Connection::new(config.clone()).map_err(exception)?);
        Ok(Self { config, connection: Mutex::new(Some(ForkGuard::new(connection))) })
    }

    /// Connects, and gives the page size.
    fn connect(&self) -> PyResult<Call> {
        self.call(async |client, _| Ok(client.page_size()))
    }

    /// Waits briefly until the server knows of the snapshots and leases that have ended. `None` if this
    /// process has no connection.
    fn flush(&self) -> Option<Call> {
        let connection = self.connection.lock().as_ref()?.get()?.clone();
        let client = connection.client_if_connected()?.with_timeout(FLUSH_TIMEOUT);
        Some(Call::new(connection, async move {
            client.flush().await;
            Ok(())
        }))
    }

    /// Ends the client's watches and leases. Gives a last [`flush`](Self::flush).
    fn close(&self) -> Option<Call> {
        let flush = self.flush();
        let connection = self.connection.lock().take()?;
        connection.get()?.closed.cancel();
        flush
    }

    fn info(&self) -> PyResult<Call> {
        self.call(async |client, connection| Ok(connection.record(client.current_info().await?)))
    }

    /// The server's counters, as JSON.
    fn stats(&self) -> PyResult<Call> {
        self.call(async |client, _| Ok(serde_json::json!(client.stats().await?).to_string()))
    }

    fn cache_stats(&self) -> PyResult<Record<CacheStats>> {
        let connection = self.connection().map_err(exception)?;
        Ok(connection
            .record(connection.cache.as_ref().map(|cache| cache.stats()).unwrap_or_default()))
    }

    fn table(&self, name: String, create: bool) -> PyResult<Call> {
        self.call(async move |client, connection| {
            // Look first, since a read-only token may open what exists.
            let table = match client.table(&name).await {
                Err(Error::NotFound(_)) if create => client.create_table_if_missing(&name).await?,
                found => found?,
            };
            Ok(connection.record(table))
        })
    }

    fn tables(&self) -> PyResult<Call> {
        self.call(async |client, connection| Ok(connection.record(client.tables().await?)))
    }

    fn create_table(&self, name: String) -> PyResult<Call> {
        self.call(async move |client, connection| {
            Ok(connection.record(client.create_table(&name).await?))
        })
    }

    fn rename_table(&self, table: TableArgument, name: String) -> PyResult<Call> {
        self.call(async move |client, connection| {
            Ok(connection.record(client.rename_table(table.id(&connection)?, &name).await?))
        })
    }

    fn drop_table(&self, table: TableArgument) -> PyResult<Call> {
        self.call(async move |client, connection| client.drop_table(table.id(&connection)?).await)
    }

    fn fork(&self, forks: Vec<(TableArgument, String)>, replace: bool) -> PyResult<Call> {
        self.call(async move |client, connection| {
            let forks = arguments::forks(&forks, &connection)?;
            let tables = match replace {
                true => client.fork_replacing(&forks).await?,
                false => client.fork(&forks).await?,
            };
            Ok(connection.record(tables))
        })
    }

    fn read(&self, table: TableArgument, pages: Vec<u64>, is_scan: bool) -> PyResult<Call> {
        let count = pages.len();
        let call = self.call(async move |client, connection| {
            let access = arguments::access(is_scan);
            Ok(records::data(client.read(table.id(&connection)?, &pages, access).await?))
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
        self.call(async move |client, connection| {
            Ok(Scan::new(client.scan(table.id(&connection)?, range), connection))
        })
    }

    fn sync(&self) -> PyResult<Call> {
        self.call(async |client, _| client.sync().await)
    }

    fn begin(&self) -> PyResult<Call> {
        let call = self.call(async |client, connection| {
            Ok(Transaction::new(client.begin().await?, None, client.page_size(), connection))
        });
        Ok(call?.reading(0))
    }

    /// The first attempt of a `transact`.
    fn transact(&self) -> PyResult<Call> {
        let call = self.call(async |client, connection| {
            let retry = TransactionRetry::new(&client);
            Ok(Transaction::new(retry.begin().await?, Some(retry), client.page_size(), connection))
        });
        Ok(call?.reading(0))
    }

    fn snapshot(
        &self,
        name: Option<String>,
        at_time: Option<&str>,
        at_version: Option<u64>,
    ) -> PyResult<Call> {
        let moment = match (&name, at_time, at_version) {
            (_, None, None) => None,
            (None, Some(time), None) => {
                Some(Moment::Time(parse("at_time", time, eeva_input::parse_time)?))
            }
            (None, None, Some(version)) => Some(Moment::Version(Version(version))),
            _ => return Err(invalid("give at most one of name, at_time and at_version")),
        };
        self.call(async move |client, connection| {
            let snapshot = match (name, moment) {
                (Some(name), _) => client.named_snapshot(&name).await?,
                (None, Some(moment)) => client.snapshot_at(moment).await?,
                (None, None) => client.snapshot().await?,
            };
            Ok(Snapshot::new(snapshot, connection))
        })
    }

    fn create_snapshot(&self, name: String) -> PyResult<Call> {
        self.call(async move |client, connection| {
            Ok(connection.record(client.create_snapshot(&name).await?))
        })
    }

    fn drop_snapshot(&self, name: String) -> PyResult<Call> {
        self.call(async move |client, _| client.drop_snapshot(&name).await)
    }

    fn named_snapshots(&self) -> PyResult<Call> {
        self.call(async |client, connection| Ok(connection.record(client.named_snapshots().await?)))
    }

    fn history(&self) -> PyResult<Call> {
        self.call(async |client, connection| Ok(connection.record(client.history().await?)))
    }

    fn watch(&self, tables: Vec<TableArgument>) -> PyResult<Call> {
        if tables.is_empty() {
            return Err(invalid("name at least one table to watch"));
        }
        self.call(async move |client, connection| {
            let ids: Result<Vec<_>> = tables.iter().map(|table| table.id(&connection)).collect();
            let info = client.current_info().await?;
            Ok(Watch::new(client.watch(&ids?, info.run_id, info.version), connection))
        })
    }

    /// Gives `None` if the lease is not granted within `wait`.
    fn lease(&self, table: TableArgument, wait: Option<&str>, timeout: &str) -> PyResult<Call> {
        let wait = wait.map_or(Ok(Duration::MAX), |wait| arguments::duration("wait", wait))?;
        let timeout = arguments::duration("timeout", timeout)?;
        if !(MIN_LEASE_TIMEOUT..=MAX_LEASE_TIMEOUT).contains(&timeout) {
            return Err(invalid("a lease's timeout must be from 100ms to 10m"));
        }
        self.call(async move |client, connection| {
            Lease::acquire(&client, &connection, table.id(&connection)?, wait, timeout).await
        })
    }
}
