//! The client crate and the commands built on it, against the real server.

mod access;
mod calls;
#[path = "../common/mod.rs"]
mod common;
mod interruptions;
mod lost_connections;
mod misses;
mod proxy;
mod sqlite_files;
mod support;
mod tpcc;
mod transactions;
mod transfer;
