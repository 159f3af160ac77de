//! The open store, and the server's state that belongs to it.
//!
//! A [`Service`] is one open store with its table leases and its compaction job. The
//! [`StoreSupervisor`] runs the store's read drivers and reports its health. If the writer is
//! fenced and may step down, the supervisor closes every connection and reopens the store as a
//! replica, on the same ports. Any other failure of the store stops the server.
//!
//! Nothing here is durable. A crash or a step-down ends all leases, and the next [`Service`] has a
//! new `run_id`, which tells clients to drop their caches.

mod compaction;
mod health;
mod latencies;
mod leases;
mod read_drivers;
mod service;
mod supervisor;

pub(crate) use self::{
    health::HealthReporter,
    latencies::Latencies,
    leases::Claimant,
    service::{CurrentService, Opened, Service},
    supervisor::StoreSupervisor,
};
