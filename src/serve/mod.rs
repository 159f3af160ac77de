//! `eeva serve`: builds the server's configuration from flags, variables and a file, and runs it.
//!
//! SIGTERM and SIGINT stop the server cleanly, and SIGHUP reloads its tokens and certificates. A
//! panic exits the process at once. The next start then recovers as after any crash, from the WAL
//! or from the remote.

mod allocator;
pub mod config;
mod remote;

use std::{path::PathBuf, time::Duration};

use anyhow::Context;
use eeva_engine::{IoMode, PolicyKind, Version};
use eeva_input::{parse_duration, parse_duration_with_unit, parse_size};
use eeva_server::{Config, Server, Tls};
use rustix::process::{Pid, Resource, Rlimit, getppid, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::common::{
    logging::{self, LogFormat},
    output,
    policy_flags::PolicyFlags,
    runtime,
};

const PARENT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file whose keys are these flags. Flags and variables take precedence over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The store's directory, which is created if need be
    #[arg(long, value_name = "DIR", default_value = "./eeva-data")]
    data_dir: PathBuf,
    /// Where to serve gRPC: HOST:PORT or unix:PATH. For several, repeat it or use commas
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7411")]
    listen: Vec<String>,
    /// Where to serve /metrics and the status page, or `off`
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7412")]
    metrics_listen: String,
    /// The size of the buffer pool
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pool_size: u64,
    /// Partitions of the pool, each with a worker [default: one per core, fewer for a small pool]
    #[arg(long, value_name = "N")]
    partitions: Option<usize>,
    /// The eviction policy
    #[arg(long, value_name = "NAME", default_value_t)]
    policy: PolicyKind,
    /// Save which pages are in the pool, and load them in the background after a start: on or off
    #[arg(long, value_name = "SWITCH", num_args = 0..=1, default_value = "on", hide_possible_values = true, default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    warm_restart: bool,
    /// Simulate other pool sizes and policies in the background, for `eeva advise`: on or off
    #[arg(long, value_name = "SWITCH", num_args = 0..=1, default_value = "on", hide_possible_values = true, default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    forecast: bool,
    /// From 4KiB to 64KiB, fixed when the store is created [default: the store's, or 8KiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    page_size: Option<u64>,
    /// How to reach the disk: auto, uring or sync
    #[arg(long, value_name = "MODE", default_value = "auto")]
    io: IoMode,
    /// How far back the store can go. It remembers this [default: the store's, at first 0, or 24h with --remote]
    #[arg(long, value_name = "TIME", value_parser = parse_duration_with_unit)]
    retain: Option<Duration>,
    /// The most space for the history of a local store, which remembers this too [default: at first half of the free space]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    retain_size: Option<u64>,
    /// Start although commits in the WAL are lost or can't be applied. The error names the version
    #[arg(long, value_name = "VERSION")]
    accept_loss_after: Option<u64>,
    /// How much the background scrub reads in a second, or 0 for no scrub
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = parse_size)]
    scrub_rate: u64,
    /// The least time between the starts of two passes of the scrub
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_duration)]
    scrub_interval: Duration,
    /// Stop when this process, which must be the server's parent, has ended
    #[arg(long, value_name = "PID")]
    parent_pid: Option<i32>,
    /// Append every page access to this trace, for `eeva sim run`
    #[arg(long, value_name = "FILE")]
    record_trace: Option<PathBuf>,
    /// Stop recording when the trace has this size
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parse_size)]
    trace_size: u64,
    /// How to write logs to stderr
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: LogFormat,
    /// What to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
    #[command(flatten)]
    remote: remote::RemoteFlags,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    limits: LimitFlags,
    #[command(flatten)]
    policy_flags: PolicyFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Access")]
struct AccessFlags {
    /// Require a bearer token from this file: one per line, then optionally `read-only`
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Serve gRPC over TLS with the certificate chain in this PEM or DER file
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Require client certificates from the authorities in this file
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Who may connect to a Unix socket, in octal: 600 is its owner, and 660 its group too
    #[arg(long, value_name = "MODE", default_value = "600", value_parser = parse_mode)]
    socket_mode: u32,
    /// Allow listening beyond loopback with no authentication and no TLS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    insecure: bool,
    /// Allow tokens without TLS beyond loopback, as behind a proxy that ends TLS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "false", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = clap::builder::BoolishValueParser::new())]
    allow_plaintext: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitFlags {
    /// How far the write-ahead log may grow. A checkpoint starts at half of this
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_size)]
    log_size: u64,
    /// The most page data in one commit
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = parse_size)]
    max_commit_size: u64,
    /// The memory for requests and replies in flight, over all connections
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_size)]
    message_memory: u64,
    /// The most gRPC connections at once
    #[arg(long, value_name = "N", default_value = "4096")]
    max_connections: std::num::NonZeroUsize,
    /// The most tables at once, forks included
    #[arg(long, value_name = "N", default_value = "1000000")]
    max_tables: usize,
    /// The most snapshots open at once
    #[arg(long, value_name = "N", default_value = "65536")]
    max_snapshots: usize,
    /// The most named snapshots at once, up to 10000
    #[arg(long, value_name = "N", default_value = "1000")]
    max_named_snapshots: usize,
    /// The space for old page versions, past which the oldest snapshot expires. Long copies may pass it
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = parse_size)]
    snapshot_space: u64,
    /// How long a snapshot may go unused
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    snapshot_timeout: Duration,
    /// How many of the latest idempotency keys to remember
    #[arg(long, value_name = "N", default_value = "131072")]
    idempotency_keys: usize,
}

impl Args {
    fn into_config(self) -> anyhow::Result<Config> {
        let Self { access, limits, .. } = self;
        let mut config = Config::new(self.data_dir);
        self.remote.apply(&mut config)?;
        if let Some(remote) = &mut config.remote {
            anyhow::ensure!(
                self.retain_size.is_none(),
                "--retain-size is for a local store; a remote keeps every commit within --retain"
            );
            remote.retain = self.retain;
        } else {
            anyhow::ensure!(
                self.retain_size.is_none_or(|bytes| bytes >= 1 << 20),
                "--retain-size must be at least 1MiB, and a bare number counts bytes"
            );
            config.store.retain = self.retain;
            config.store.retain_bytes = self.retain_size;
        }
        config.listen = self.listen.join(",");
        config.socket_mode = access.socket_mode;
        let serves_metrics = !self.metrics_listen.eq_ignore_ascii_case("off");
        config.metrics_listen = serves_metrics.then_some(self.metrics_listen);
        config.record_trace = self.record_trace;
        config.trace_bytes = self.trace_size;
        config.token_file = access.token_file;
        config.insecure = access.insecure;
        config.allow_plaintext = access.allow_plaintext;
        config.tls = match (access.tls_cert, access.tls_key, access.tls_client_ca) {
            (None, None, None) => None,
            (Some(certificate), Some(key), authorities) => {
                let mut tls = Tls::new(certificate, key);
                tls.client_authorities = authorities;
                Some(tls)
            }
            _ => anyhow::bail!("TLS needs both --tls-cert and --tls-key"),
        };
        config.message_memory_bytes = limits.message_memory;
        config.max_connections = limits.max_connections.get();

        let store = &mut config.store;
        store.page_size = self.page_size.map(|bytes| bytes as usize);
        store.pool_bytes = self.pool_size;
        store.partitions = self.partitions;
        store.policy = self.policy;
        store.policy_settings = self.policy_flags.settings()?;
        store.warm_restart = self.warm_restart;
        store.forecast = self.forecast;
        store.io = self.io;
        store.accept_loss_after = self.accept_loss_after.map(Version);
        store.log_bytes = limits.log_size;
        store.max_commit_bytes = limits.max_commit_size;
        store.max_tables = limits.max_tables;
        store.max_snapshots = limits.max_snapshots;
        store.max_named_snapshots = limits.max_named_snapshots;
        store.scrub_rate = self.scrub_rate;
        store.scrub_interval = self.scrub_interval;
        store.snapshot_bytes = limits.snapshot_space;
        store.snapshot_timeout = limits.snapshot_timeout;
        store.idempotency_keys = limits.idempotency_keys;
        Ok(config)
    }
}

fn parse_mode(text: &str) -> Result<u32, &'static str> {
    let digits = text.trim().trim_start_matches("0o");
    let mode = u32::from_str_radix(digits, 8).ok().filter(|mode| *mode <= 0o777);
    // TOML's 0o660 arrives as 432, which would let others in and not the owner.
    mode.filter(|mode| mode & 0o600 == 0o600).ok_or(r#"expected "600", "660" or the like"#)
}

pub fn run(args: Args) -> anyhow::Result<()> {
    logging::start(args.log_format, args.log_level);
    runtime::exit_on_panic();
    raise_descriptor_limit();
    let parent_pid = args.parent_pid;
    if let Some(pid) = parent_pid {
        anyhow::ensure!(is_parent(pid), "--parent-pid is {pid}, which is not the server's parent");
    }
    let config = args.into_config()?;
    allocator::configure(&config);
    runtime::start()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).context("cannot handle signals")?;
        let mut interrupt = signal(SignalKind::interrupt()).context("cannot handle signals")?;
        let mut hangup = signal(SignalKind::hangup()).context("cannot handle signals")?;
        // With SIGXFSZ handled, a write past `ulimit -f` fails as on a full disk and does not kill.
        let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));
        // Startup may wait long for a remote, and is safe to abort at any point.
        let has_remote = config.remote.is_some();
        let server = tokio::select! {
            started = Server::start(config) => started?,
            _ = terminate.recv(), if has_remote => std::process::exit(0),
            _ = interrupt.recv(), if has_remote => std::process::exit(0),
            () = parent_ended(parent_pid), if has_remote => std::process::exit(0),
        };
        for address in server.addresses() {
            output::print(&format!("listening on {address}"))?;
        }
        if let Some(address) = server.metrics_address() {
            output::print(&format!("metrics on {address}"))?;
        }
        tokio::spawn(allocator::purge_regularly());
        let reloader = server.reloader();
        let stop = async {
            loop {
                tokio::select! {
                    _ = terminate.recv() => break,
                    _ = interrupt.recv() => break,
                    () = parent_ended(parent_pid) => break,
                    _ = hangup.recv() => reloader.reload(),
                }
            }
        };
        Ok(server.run(stop).await?)
    })
}

fn is_parent(pid: i32) -> bool {
    Pid::as_raw(getppid()) == pid
}

/// Never returns without a `pid`. The kernel's parent-death signal would not do: it comes when the
/// thread that started the server ends.
async fn parent_ended(pid: Option<i32>) {
    let Some(pid) = pid else { return std::future::pending().await };
    while is_parent(pid) {
        tokio::time::sleep(PARENT_CHECK_INTERVAL).await;
    }
}

/// The usual soft limit of 1,024 is below the default limit on connections.
fn raise_descriptor_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
