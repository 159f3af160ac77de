//! The server: its gRPC contract, its limits, and its behaviour when the system fails it.

mod access;
mod begin_and_watch;
mod conformance;
mod connections;
mod contract;
mod crashes;
mod credential_rotation;
mod forecast;
mod health_watches;
mod misses;
mod monitoring;
pub mod startup;
mod system_faults;
mod unix_sockets;
mod visibility;
