//! Volumes on a real server, below FUSE.

mod damage;
mod faults;
mod files;
mod model;
mod random_calls;
mod support;
