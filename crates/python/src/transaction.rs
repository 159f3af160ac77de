//! A transaction that threads or tasks can share, and the retries of `transact`.

use std::sync::Arc;

use eeva_client::{Bytes, Error, Result, Table, TableId, TransactionRetry, Version};
use pyo3::prelude::*;
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use crate::{
    arguments::{self, TableArgument},
    call::Call,
    connection::Connection,
    error::{exception, invalid},
    handle::Handle,
};

type Change = Box<dyn FnOnce(&mut eeva_client::Transaction) + Send>;

#[pyclass(frozen, module = "eeva._native")]
pub struct Transaction {
    handle: Handle<Arc<Shared>>,
    #[pyo3(get)]
    page_size: usize,
    #[pyo3(get)]
    version: u64,
}

struct Shared {
    /// Locked during each call, and `None` once the commit has begun.
    transaction: Mutex<Option<eeva_client::Transaction>>,
    /// Changes made during a call, which must not wait for it. The next lock applies them.
    changes: parking_lot::Mutex<Vec<Change>>,
    /// Set within `transact`.
    retry: parking_lot::Mutex<Option<TransactionRetry>>,
}

fn ended() -> Error {
    Error::InvalidArgument("this transaction has ended".into())
}

impl Shared {
    fn apply_changes(&self, transaction: &mut Option<eeva_client::Transaction>) {
        let Some(transaction) = transaction else { return };
        for change in self.changes.lock().drain(..) {
            change(transaction);
        }
    }

    async fn lock(&self) -> Result<MappedMutexGuard<'_, eeva_client::Transaction>> {
        let mut transaction = self.transaction.lock().await;
        self.apply_changes(&mut transaction);
        MutexGuard::try_map(transaction, Option::as_mut).map_err(|_| ended())
    }

    async fn take(&self) -> Result<eeva_client::Transaction> {
        let mut transaction = self.transaction.lock().await;
        self.apply_changes(&mut transaction);
        transaction.take().ok_or_else(ended)
    }
}

impl Transaction {
    pub fn new(
        transaction: eeva_client::Transaction,
        retry: Option<TransactionRetry>,
        page_size: usize,
        connection: Arc<Connection>,
    ) -> Self {
        let version = transaction.version().0;
        let shared = Shared {
            transaction: Mutex::new(Some(transaction)),
            changes: Default::default(),
            retry: retry.into(),
        };
        Self {
            handle: Handle::new("transaction", Arc::new(shared), connection),
            page_size,
            version,
        }
    }

    fn refuse_within_transact(&self) -> PyResult<()> {
        if self.handle.get().is_ok_and(|(shared, _)| shared.retry.lock().is_some()) {
            return Err(invalid(
                "within transact, return to commit, or raise an exception to roll back",
            ));
        }
        Ok(())
    }

    fn change(
        &self,
        table: &TableArgument,
        change: impl FnOnce(&mut eeva_client::Transaction, TableId) + Send + 'static,
    ) -> PyResult<()> {
        let (shared, connection) = self.handle.get()?;
        let table = table.id(&connection).map_err(exception)?;
        shared.changes.lock().push(Box::new(move |transaction| change(transaction, table)));
        if let Ok(mut transaction) = shared.transaction.try_lock() {
            shared.apply_changes(&mut transaction);
        }
        Ok(())
    }
}

#[pymethods]
impl Transaction {
    /// The page, if reading it takes no wait.
    fn read_cached(&self, table: TableArgument, page: u64) -> PyResult<Option<Bytes>> {
        let (shared, connection) = self.handle.get()?;
        let table = table.id(&connection).map_err(exception)?;
        let Ok(mut transaction) = shared.transaction.try_lock() else { return Ok(None) };
        shared.apply_changes(&mut transaction);
        Ok(transaction.as_mut().and_then(|transaction| transaction.read_cached(table, page)))
    }

    fn read(&self, table: TableArgument, pages: Vec<u64>, is_scan: bool) -> PyResult<Call> {
        let count = pages.len();
        let call = self.handle.call(async move |shared, connection| {
            let table = table.id(&connection)?;
            let pages = Vec::from_iter(pages.into_iter().map(|page| (table, page)));
            shared.lock().await?.read_many(&pages, arguments::access(is_scan)).await
        });
        Ok(call?.reading(count))
    }

    fn page_count(&self, table: &Bound<'_, PyAny>) -> PyResult<Call> {
        let (table, name): (TableArgument, String) =
            (table.extract()?, table.getattr("name")?.extract()?);
        self.handle.call(async move |shared, connection| {
            let id = table.id(&connection)?;
            shared.lock().await?.page_count(&Table::new(id, name, 0, Version(0), id)).await
        })
    }

    fn allocate(&self, table: TableArgument) -> PyResult<Call> {
        self.handle.call(async move |shared, connection| {
            shared.lock().await?.allocate(table.id(&connection)?).await
        })
    }

    fn free(&self, table: TableArgument, page: u64) -> PyResult<Call> {
        self.handle.call(async move |shared, connection| {
            shared.lock().await?.free(table.id(&connection)?, page).await
        })
    }

    fn write(&self, table: TableArgument, page: u64, data: &Bound<'_, PyAny>) -> PyResult<()> {
        let data = arguments::page_data(data, self.page_size)?;
        self.change(&table, move |transaction, table| transaction.write(table, page, data))
    }

    fn resize(&self, table: TableArgument, page_count: u64) -> PyResult<()> {
        self.change(&table, move |transaction, table| transaction.resize(table, page_count))
    }

    fn set_length(&self, table: TableArgument, length: u64) -> PyResult<()> {
        self.change(&table, move |transaction, table| transaction.set_length(table, length))
    }

    fn discard(&self, table: TableArgument, start: u64, stop: u64) -> PyResult<()> {
        self.change(&table, move |transaction, table| transaction.discard(table, start..stop))
    }

    fn commit(&self, is_synced: bool) -> PyResult<Call> {
        self.refuse_within_transact()?;
        let call = self.handle.call(async move |shared, _| {
            let mut transaction = shared.take().await?;
            transaction.set_durability(arguments::durability(is_synced));
            Ok(transaction.commit().await?.0)
        });
        self.close();
        call
    }

    fn rollback(&self) -> PyResult<()> {
        self.refuse_within_transact()?;
        self.close();
        Ok(())
    }

    /// Ends an attempt of `transact`: commits it, unless the function `has_failed`. Gives the next
    /// attempt, or `None` if there is none to make.
    fn finish_attempt(&self, has_failed: bool, is_synced: bool) -> PyResult<Call> {
        let page_size = self.page_size;
        let call = self.handle.call(async move |shared, connection| {
            let mut retry = shared.retry.lock().take().ok_or_else(ended)?;
            let mut transaction = shared.take().await?;
            transaction.set_durability(arguments::durability(is_synced));
            // `Err(None)` stands for the function's own exception, which Python raises again.
            let outcome = if has_failed { Err(None) } else { Ok(()) };
            match retry.finish_attempt(transaction, outcome).await {
                Some(Ok(()) | Err(None)) => Ok(None),
                Some(Err(Some(error))) => Err(error),
                None => {
                    Ok(Some(Self::new(retry.begin().await?, Some(retry), page_size, connection)))
                }
            }
        });
        self.close();
        call
    }

    #[getter]
    fn is_open(&self) -> bool {
        self.handle.is_open()
    }

    /// Rolls back, unless the commit has begun.
    fn close(&self) {
        self.handle.close();
    }
}
