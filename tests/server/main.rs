//! Tests of the running server, through stock gRPC clients.

mod access;
mod advice;
mod backups;
mod bare;
mod changes;
#[path = "../common/mod.rs"]
mod common;
mod configuration;
mod conformance;
mod contract;
mod crashes;
mod hostile_systems;
mod network;
mod observing;
mod paths;
mod refusals;
mod released;
mod remotes;
mod support;
mod visibility;
mod warm_restart;
