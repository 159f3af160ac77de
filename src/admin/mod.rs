//! The commands that inspect and maintain a store.
//!
//! `check` reads a stopped store or a remote directly. The others call a running server, which does
//! the work and keeps it safe from crashes. A `promote` that fails after fencing the old writer may
//! still complete on the server.

pub mod advise;
pub mod check;
pub mod compact;
pub mod promote;
pub mod stats;
