//! The client's results as the classes of `eeva._records`.

use eeva_client::{
    Bytes, CacheStats, History, Info, NamedSnapshot, Page, Pages, Table, TableChanges, TableEvent,
    Version,
};
use pyo3::{call::PyCallArgs, prelude::*};

use crate::connection::Connection;

/// A value, with the id of the store that it came from.
pub struct Record<T> {
    value: T,
    store_id: Bytes,
}

impl Connection {
    pub fn record<T>(&self, value: T) -> Record<T> {
        Record { value, store_id: self.store_id() }
    }
}

type Object<'py> = PyResult<Bound<'py, PyAny>>;

pub trait ToObject {
    fn to_object<'py>(self, py: Python<'py>, store_id: &Bytes) -> Object<'py>;
}

impl<'py, T: ToObject> IntoPyObject<'py> for Record<T> {
    type Target = PyAny;
    type Output = Bound<'py, PyAny>;
    type Error = PyErr;

    fn into_pyobject(self, py: Python<'py>) -> Object<'py> {
        self.value.to_object(py, &self.store_id)
    }
}

/// The bytes of each page.
pub fn data(pages: Pages) -> Vec<Bytes> {
    pages.pages.into_iter().map(|page| page.data).collect()
}

fn class<'py>(py: Python<'py>, name: &str) -> Object<'py> {
    py.import("eeva._records")?.getattr(name)
}

fn build<'py>(py: Python<'py>, name: &str, fields: impl PyCallArgs<'py>) -> Object<'py> {
    class(py, name)?.call1(fields)
}

impl<T: ToObject> ToObject for Vec<T> {
    fn to_object<'py>(self, py: Python<'py>, store_id: &Bytes) -> Object<'py> {
        let items = self.into_iter().map(|item| item.to_object(py, store_id));
        items.collect::<PyResult<Vec<_>>>()?.into_pyobject(py)
    }
}

impl ToObject for Table {
    fn to_object<'py>(self, py: Python<'py>, store_id: &Bytes) -> Object<'py> {
        let Self { id, name, page_count, version, length, .. } = self;
        build(py, "Table", (id.0, name, page_count, version.0, length, store_id))
    }
}

impl ToObject for Pages {
    fn to_object<'py>(self, py: Python<'py>, _: &Bytes) -> Object<'py> {
        let class = class(py, "Page")?;
        let page = |page: Page| class.call1((page.number, page.version.0, page.data));
        self.pages.into_iter().map(page).collect::<PyResult<Vec<_>>>()?.into_pyobject(py)
    }
}

/// A table's part of a watch's notice, with the notice's version.
impl ToObject for (Version, TableChanges) {
    fn to_object<'py>(self, py: Python<'py>, store_id: &Bytes) -> Object<'py> {
        let (version, changes) = self;
        let table = changes.table.map(|table| table.to_object(py, store_id)).transpose()?;
        let written = Vec::from_iter(changes.written.iter().map(|(page, _)| *page));
        let changed_from = if changes.everything { Some(0) } else { changes.cut_to };
        build(py, "Change", (version.0, changes.id.0, table, written, changed_from))
    }
}

impl ToObject for NamedSnapshot {
    fn to_object<'py>(self, py: Python<'py>, _: &Bytes) -> Object<'py> {
        build(py, "NamedSnapshot", (self.name, self.version.0, self.created))
    }
}

impl ToObject for TableEvent {
    fn to_object<'py>(self, py: Python<'py>, _: &Bytes) -> Object<'py> {
        let kind = format!("{:?}", self.kind).to_lowercase();
        build(py, "Event", (kind, self.version.0, self.time, self.table.0, self.name, self.source))
    }
}

impl ToObject for History {
    fn to_object<'py>(self, py: Python<'py>, store_id: &Bytes) -> Object<'py> {
        let oldest_version = self.oldest.map(|oldest| oldest.version.0);
        let oldest_time = self.oldest.map(|oldest| oldest.time);
        let events = self.events.to_object(py, store_id)?;
        build(py, "History", (self.retain, oldest_version, oldest_time, events))
    }
}

impl ToObject for Info {
    fn to_object<'py>(self, py: Python<'py>, _: &Bytes) -> Object<'py> {
        let Self { page_size, version, server_version, policy, replica, .. } = self;
        build(py, "Info", (page_size, version.0, server_version, policy, replica.is_some()))
    }
}

impl ToObject for CacheStats {
    fn to_object<'py>(self, py: Python<'py>, _: &Bytes) -> Object<'py> {
        build(py, "CacheStats", (self.hits, self.misses, self.bytes))
    }
}
