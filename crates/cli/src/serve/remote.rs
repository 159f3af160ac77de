//! The flags that give a store a remote.

use std::time::Duration;

use anyhow::ensure;
use eeva_remote::Options;

use crate::{
    s3_flags::S3Flags,
    units::{parse_duration, parse_size},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Remote")]
pub struct RemoteFlags {
    /// Keep the store in this folder or s3://BUCKET/PREFIX, and only a cache in the data directory
    #[arg(long, value_name = "PATH_OR_URL")]
    remote: Option<String>,
    /// Acknowledge commits from the local log, while the remote is no further behind than this
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    remote_lag: Option<Duration>,
    /// The most that the cache takes in the data directory [default: 20GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    local_size: Option<u64>,
    /// How far back `eeva restore` can go [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    retain: Option<Duration>,
    #[command(flatten)]
    s3: S3Flags,
}

impl RemoteFlags {
    pub fn options(self) -> anyhow::Result<Option<Options>> {
        let Some(location) = self.remote else {
            // Whoever sets these believes that the store is safe from the loss of this machine.
            ensure!(
                self.remote_lag.or(self.retain).is_none()
                    && self.local_size.is_none()
                    && self.s3.options().endpoint.is_none(),
                "--remote-lag, --local-size, --retain and --s3-endpoint need --remote"
            );
            return Ok(None);
        };
        let mut options = Options::new(location);
        (options.s3, options.lag) = (self.s3.options(), self.remote_lag);
        options.local_bytes = self.local_size.unwrap_or(options.local_bytes);
        options.retain = self.retain.unwrap_or(options.retain);
        Ok(Some(options))
    }
}
