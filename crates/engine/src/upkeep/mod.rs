//! What the store's own threads do beside traffic.

mod checkpoint;
mod maintenance;
mod watch;

pub(crate) use checkpoint::Checkpointer;
pub(crate) use maintenance::Maintenance;
pub(crate) use watch::Watcher;
