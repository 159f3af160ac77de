//! Backups, remote storage and replicas, all in folders. `tests/operations` covers S3.

mod backups;
mod failover;
mod released_formats;
mod remotes;
mod volumes;
mod warm_restart;
