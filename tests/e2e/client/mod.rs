//! The client crate against a running server.

mod access;
mod allocation;
pub mod caches;
mod calls;
pub mod certificates;
mod discards;
mod forks;
mod lost_connections;
mod past;
mod proxy_faults;
mod random_network;
mod transactions;
