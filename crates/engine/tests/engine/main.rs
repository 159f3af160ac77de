//! Tests of the store through its public interface.

mod commits;
mod crowds;
mod damage;
mod deltas;
mod disk_faults;
mod fixture;
mod forks;
mod full_disk;
mod lost_files;
mod model;
mod observer;
mod past;
mod past_model;
mod pool;
mod power_cuts;
mod scans;
mod snapshots;
mod space;
mod support;
mod visibility;
mod warm_restart;
mod workload;
