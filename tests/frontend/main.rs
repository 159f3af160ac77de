//! The client crate and the commands built on it, against the real server.

mod access;
mod caches;
mod calls;
mod certificates;
#[path = "../common/mod.rs"]
mod common;
mod failover;
mod forks;
mod interruptions;
mod lost_connections;
mod misses;
mod output_files;
mod proxies;
mod proxy;
mod random_network;
mod relay;
mod rotation;
mod sqlite_files;
mod support;
mod tpcc;
mod transactions;
mod transfer;
mod unix_sockets;
