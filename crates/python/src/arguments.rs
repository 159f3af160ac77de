//! Python's arguments as the client's types.

use std::{path::PathBuf, time::Duration};

use eeva_client::{Access, Bytes, Durability, Error, Options, Result, ScanRange, TableId, Version};
use pyo3::{
    exceptions::PyTypeError,
    intern,
    prelude::*,
    types::{PyBytes, PyDict, PyMemoryView},
};

use crate::{
    connection::Connection,
    error::{exception, invalid},
};

/// An `eeva.Table`, whose id means something only in its own store.
pub struct TableArgument {
    id: u32,
    store_id: Bytes,
}

impl FromPyObject<'_, '_> for TableArgument {
    type Error = PyErr;

    fn extract(table: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let py = table.py();
        let Ok(store_id) = table.getattr(intern!(py, "store_id")) else {
            let kind = table.get_type().name()?;
            let message = format!("expected a Table, as from client.table(name), not {kind}");
            return Err(PyTypeError::new_err(message));
        };
        let store_id = Bytes::copy_from_slice(store_id.extract()?);
        Ok(Self { id: table.getattr(intern!(py, "id"))?.extract()?, store_id })
    }
}

impl TableArgument {
    pub fn id(&self, connection: &Connection) -> Result<TableId> {
        if connection.config.store_id.get() != Some(&self.store_id) {
            return Err(Error::InvalidArgument("the table belongs to another store".into()));
        }
        Ok(TableId(self.id))
    }
}

pub fn forks<'a>(
    forks: &'a [(TableArgument, String)],
    connection: &Connection,
) -> Result<Vec<(TableId, &'a str)>> {
    forks.iter().map(|(table, name)| Ok((table.id(connection)?, name.as_str()))).collect()
}

/// Copies any object that has the buffer protocol.
pub fn page_data(data: &Bound<'_, PyAny>, page_size: usize) -> PyResult<Bytes> {
    let data = match data.cast::<PyBytes>() {
        Ok(bytes) => bytes.clone(),
        Err(_) => PyMemoryView::from(data)?.call_method0("tobytes")?.cast_into()?,
    };
    let length = data.as_bytes().len();
    if length != page_size {
        return Err(invalid(format!("a page has exactly {page_size} bytes, not {length}")));
    }
    Ok(Bytes::copy_from_slice(data.as_bytes()))
}

pub fn access(is_scan: bool) -> Access {
    if is_scan { Access::Scan } else { Access::Get }
}

pub fn durability(is_synced: bool) -> Durability {
    if is_synced { Durability::Synced } else { Durability::Buffered }
}

pub fn scan_range(start: u64, stop: Option<u64>, newer_than: Option<u64>) -> ScanRange {
    let range = stop.map_or(ScanRange::from(start..), |stop| ScanRange::from(start..stop));
    newer_than.map_or(range, |version| range.newer_than(Version(version)))
}

/// Parses a value as the `eeva` command does, and names the argument if that fails.
pub fn parse<'a, T>(
    name: &str,
    text: &'a str,
    parse: fn(&'a str) -> eeva_input::Result<T>,
) -> PyResult<T> {
    parse(text).map_err(|error| invalid(format!("{name} can't be {text:?}: {error}")))
}

pub fn duration(name: &str, text: &str) -> PyResult<Duration> {
    parse(name, text, eeva_input::parse_duration)
}

/// `settings` has the keyword arguments of `eeva.connect` that have a value, as text.
pub fn options(settings: &Bound<'_, PyDict>) -> PyResult<Options> {
    let text = |name| settings.get_item(name)?.map(|value| value.extract::<String>()).transpose();
    let path = |name| -> PyResult<Option<PathBuf>> {
        text(name)?.map(|text| parse(name, &text, eeva_input::parse_path)).transpose()
    };
    let mut options = text("server")?.map(Options::new).unwrap_or_default();
    if let Some(token) = text("token")? {
        options = options.token(&token).map_err(exception)?;
    }
    if let Some(path) = path("token_file")? {
        options = options.token_file(path).map_err(exception)?;
    }
    if let Some(path) = path("tls_ca")? {
        options = options.tls_ca_file(path).map_err(exception)?;
    }
    match (path("tls_cert")?, path("tls_key")?) {
        (Some(certificate), Some(key)) => {
            options = options.tls_identity_files(certificate, key).map_err(exception)?;
        }
        (None, None) => {}
        _ => return Err(invalid("tls_cert and tls_key must be given together")),
    }
    if let Some(text) = text("timeout")? {
        let timeout = duration("timeout", &text)?;
        if timeout.is_zero() {
            return Err(invalid("timeout must be above 0"));
        }
        options = options.timeout(timeout);
    }
    if let Some(text) = text("reconnect_for")? {
        options = options.reconnect_for(duration("reconnect_for", &text)?);
    }
    if let Some(text) = text("max_attempts")? {
        let attempts = text.parse().ok().filter(|&attempts| attempts > 0);
        let refusal =
            || invalid(format!("max_attempts must be a whole number above 0, not {text}"));
        options = options.max_attempts(attempts.ok_or_else(refusal)?);
    }
    if let Some(text) = text("prefer_replicas")? {
        options =
            options.prefer_replicas(parse("prefer_replicas", &text, eeva_input::parse_boolean)?);
    }
    Ok(options)
}
