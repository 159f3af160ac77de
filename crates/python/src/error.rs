//! The exception for each of the client's errors.

use eeva_client::Error;
use pyo3::prelude::*;

/// Call only with the GIL held.
pub fn exception(error: Error) -> PyErr {
    let class = match error {
        Error::Config(_) | Error::InvalidArgument(_) => "InvalidArgumentError",
        Error::NotFound(_) | Error::NotRetained(_) => "NotFoundError",
        Error::AlreadyExists(_) => "AlreadyExistsError",
        Error::OutOfRange(_) => "OutOfRangeError",
        Error::Conflict(_) => "ConflictError",
        Error::SnapshotExpired(_) => "SnapshotExpiredError",
        Error::ResourceExhausted(_) => "ResourceExhaustedError",
        Error::DataLoss(_) => "DataLossError",
        Error::Tls(_) | Error::Unauthenticated(_) | Error::PermissionDenied(_) => "AccessError",
        Error::Unavailable(_) | Error::DeadlineExceeded(_) => "UnavailableError",
        Error::StoreChanged => "StoreChangedError",
        Error::OutcomeUnknown(_) => "OutcomeUnknownError",
        _ => "Error",
    };
    Python::attach(|py| {
        let made = py
            .import("eeva._errors")
            .and_then(|errors| errors.getattr(class)?.call1((error.to_string(),)));
        made.map_or_else(|failure| failure, PyErr::from_value)
    })
}

pub fn invalid(message: impl Into<String>) -> PyErr {
    exception(Error::InvalidArgument(message.into()))
}
