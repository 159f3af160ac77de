//! What snapshots, transactions, scans, watches and leases have in common.

use std::sync::Arc;

use eeva_client::Result;
use eeva_connections::ForkGuard;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::{call::Call, connection::Connection, error::invalid};

/// A value that is open on a connection until it is closed or dropped.
pub struct Handle<T: Clone> {
    /// What the value is, for messages.
    kind: &'static str,
    open: Mutex<Option<ForkGuard<Open<T>>>>,
}

struct Open<T> {
    value: Option<T>,
    connection: Arc<Connection>,
}

impl<T> Drop for Open<T> {
    fn drop(&mut self) {
        self.value = None;
        self.connection.send_queued();
    }
}

impl<T: Clone> Handle<T> {
    pub fn new(kind: &'static str, value: T, connection: Arc<Connection>) -> Self {
        let open = ForkGuard::new(Open { value: Some(value), connection });
        Self { kind, open: Mutex::new(Some(open)) }
    }

    pub fn get(&self) -> PyResult<(T, Arc<Connection>)> {
        let problem = match self.open.lock().as_ref().map(ForkGuard::get) {
            Some(Some(Open { value: Some(value), connection })) => {
                return Ok((value.clone(), connection.clone()));
            }
            Some(None) => "was opened before a fork; open a new one in the child",
            _ => "has ended",
        };
        Err(invalid(format!("this {} {problem}", self.kind)))
    }

    /// Whether the handle has yet to be closed, even if it belongs to the parent of this process.
    pub fn is_open(&self) -> bool {
        self.open.lock().is_some()
    }

    pub fn call<F, R>(&self, call: impl FnOnce(T, Arc<Connection>) -> F) -> PyResult<Call>
    where
        F: Future<Output = Result<R>> + Send + 'static,
        R: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let (value, connection) = self.get()?;
        Ok(Call::new(connection.clone(), call(value, connection)))
    }

    /// A call that is under way keeps the value until it ends.
    pub fn close(&self) {
        let open = self.open.lock().take();
        drop(open);
    }
}
