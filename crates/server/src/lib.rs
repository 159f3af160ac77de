//! The gRPC service of the eeva page server, with its limits, access control and metrics.
//!
//! A call passes through `net` (connection and routing), `auth`, `grpc` (framing, within the budget
//! in `memory`) and `rpc` (what the call does) to the open store in `store`. `observe` serves the
//! metrics. The server stores no pages itself: durability and crash recovery are the engine's.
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

mod auth;
mod config;
mod grpc;
mod limits;
mod memory;
mod net;
mod observe;
mod poll_on_wake;
mod rpc;
mod server;
mod store;

pub use auth::Reloader;
pub use config::{Config, Error, PeerTls, Tls};
pub use memory::cgroup::spare_memory;
pub use server::Server;
