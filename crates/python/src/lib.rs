//! `eeva._native`: the Rust client, as the Python package in `python/eeva` uses it.
//!
//! A method that may wait returns a `Call`, which has done nothing yet. The blocking client waits for
//! it on the caller's thread, and the asyncio client starts it on the connection's own thread. So both
//! clients share every method here, and every rule of the protocol stays in `eeva-client`.
//!
//! 1. Nothing waits for the server while it holds the GIL, and no thread started here takes the GIL.
//! 2. Whatever uses a connection is in a `ForkGuard`, so a forked child neither uses nor drops it.
//! 3. A lock that a child may need is taken only with the GIL, so no other thread holds it at a fork.

#![cfg(feature = "module")]
#![forbid(unsafe_code)]

mod arguments;
mod call;
mod client;
mod completions;
mod connection;
mod error;
mod handle;
mod lease;
mod records;
mod snapshot;
mod streams;
mod transaction;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        call::Call,
        client::Client,
        completions::Completions,
        lease::Lease,
        snapshot::Snapshot,
        streams::{Scan, Watch},
        transaction::Transaction,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
