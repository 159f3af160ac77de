//! The flags for remote storage and replicas.

use std::{path::PathBuf, time::Duration};

use anyhow::ensure;
use eeva_input::{parse_duration, parse_duration_with_unit, parse_size};
use eeva_remote::Options;
use eeva_server::Config;

use crate::common::s3_flags::S3Flags;

#[derive(clap::Args)]
#[command(next_help_heading = "Remote")]
pub struct RemoteFlags {
    /// Keep the store in this folder or s3://BUCKET/PREFIX, and only a cache in the data directory
    #[arg(long, value_name = "PATH_OR_URL")]
    remote: Option<String>,
    /// Acknowledge commits from the local WAL, while the remote is no further behind than this
    #[arg(long, value_name = "TIME", value_parser = parse_duration_with_unit)]
    remote_lag: Option<Duration>,
    /// The most that the cache takes in the data directory [default: 20GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    local_size: Option<u64>,
    /// Answer from the cache while the remote is out of reach, though another writer may have taken over
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    stale_reads: bool,
    #[command(flatten)]
    s3: S3Flags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Replicas")]
struct ReplicaFlags {
    /// Be a read-only replica of the store in the remote, and not its writer
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    follow: bool,
    /// As a replica, take over once the writer has been silent for this long. As a writer that is
    /// fenced, become a replica
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    take_over_after: Option<Duration>,
    /// As a replica, report NOT_SERVING while further behind than this
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_lag: Option<Duration>,
    /// Where replicas reach this server as their writer [default: --listen, or this machine's name]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Trust the authorities in this file when dialling a writer that has TLS
    #[arg(long, value_name = "FILE")]
    peer_tls_ca: Option<PathBuf>,
    /// Present this client certificate to the writer
    #[arg(long, value_name = "FILE")]
    peer_tls_cert: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE")]
    peer_tls_key: Option<PathBuf>,
}

impl RemoteFlags {
    pub fn apply(self, config: &mut Config) -> anyhow::Result<()> {
        let Some(location) = self.remote else {
            // A user who sets these flags expects the store to survive the loss of this machine.
            ensure!(
                self.remote_lag.is_none()
                    && self.local_size.is_none()
                    && !self.stale_reads
                    && self.s3.options().endpoint.is_none(),
                "--remote-lag, --local-size, --stale-reads and --s3-endpoint need --remote"
            );
            ensure!(
                self.replicas == ReplicaFlags::default(),
                "--follow, --take-over-after, --max-lag, --advertise and --peer-tls-* need --remote"
            );
            return Ok(());
        };
        let mut options = Options::new(location);
        options.s3 = self.s3.options();
        options.lag = self.remote_lag;
        options.local_bytes = self.local_size.unwrap_or(options.local_bytes);
        options.stale_reads = self.stale_reads;

        let replicas = self.replicas;
        options.follow = replicas.follow;
        options.take_over_after = replicas.take_over_after;
        options.max_lag = replicas.max_lag;
        ensure!(
            replicas.max_lag.is_none() || options.steps_down(),
            "--max-lag needs --follow or --take-over-after"
        );
        ensure!(replicas.max_lag != Some(Duration::ZERO), "--max-lag must be above 0");
        ensure!(
            replicas.peer_tls_cert.is_some() == replicas.peer_tls_key.is_some(),
            "--peer-tls-cert and --peer-tls-key go together"
        );
        config.peer_tls.authorities = replicas.peer_tls_ca;
        config.peer_tls.identity = replicas.peer_tls_cert.zip(replicas.peer_tls_key);
        config.advertise = replicas.advertise;
        config.remote = Some(options);
        Ok(())
    }
}
