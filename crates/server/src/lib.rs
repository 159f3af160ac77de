//! The gRPC service of the eeva page server, with its limits, access control and metrics.
//!
//! ```
//! use eeva_server::{Config, Server};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! let mut config = Config::new(directory.path());
//! config.listen = "127.0.0.1:0".into();
//! config.metrics_listen = None;
//! let server = Server::start(config).await?;
//! assert!(server.addresses()[0].starts_with("127.0.0.1:"));
//! // Serves until the future completes: here, at once.
//! server.run(async {}).await?;
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod access;
mod budget;
mod config;
mod courier;
mod disk_reads;
mod grpc;
mod health;
mod memory_limit;
mod metrics;
mod net;
mod recorder;
mod router;
mod rpc;
mod seldom;
mod server;
mod tenure;
mod web;

pub use access::Reloader;
pub use config::{Config, Error, PeerTls, Tls};
pub use memory_limit::spare_memory;
pub use server::Server;
