//! `eeva mount`.

use std::{io, path::PathBuf};

use anyhow::{Context, anyhow, bail};
use eeva_client::{Client, Stamp};
use eeva_volume::{Error, Mount, MountOptions, MountPoint, Options, Volume};
use futures::future::select_all;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::oneshot,
};

use crate::{
    common::{
        connection::{Connection, connect},
        interrupt::stop_signals,
        logging::{self, LogFormat},
        output::{self, escape},
        runtime,
    },
    tables::source::{At, SourceFlags, as_of},
};

#[derive(clap::Args)]
pub struct Args {
    /// The volume's name. Unless the mount is read-only, a missing volume is created
    volume: String,
    /// An empty directory, which is created if it is missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Let other users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,
    /// Mount a volume that is mounted elsewhere. That mount then fails every call
    #[arg(long, conflicts_with_all = ["read_only", "SourceFlags"])]
    take_over: bool,
    /// Show the volume as it is now, and none of its later changes. Works on a replica and beside a writing
    /// mount. A snapshot or a past moment is always read-only
    #[arg(long)]
    read_only: bool,
    #[command(flatten)]
    source: SourceFlags,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    logging::start(LogFormat::Text, tracing::Level::INFO);
    runtime::exit_on_panic();
    // The mount's own thread does most of the work, and more threads here would only add wake-ups.
    let runtime = runtime::start_on_this_thread()?;
    let outcome = runtime.block_on(mount(&args));
    runtime.shutdown_background();
    outcome
}

async fn mount(args: &Args) -> anyhow::Result<()> {
    let failed = || format!("cannot mount {:?} at {}", args.volume, args.directory.display());
    let point = MountPoint::prepare(&args.directory).with_context(failed)?;
    let (volume, at) = open(args).await.with_context(failed)?;
    let mode = if volume.is_read_only() { ", read-only" } else { "" };
    let place = escape(&point.path().to_string_lossy());
    let mut signals = StopSignals::watch().context("cannot handle signals")?;
    let mut options = MountOptions::default();
    options.name = args.volume.clone();
    options.allows_others = args.allow_other;
    let mount = Mount::start(volume, point, &options).await.with_context(failed)?;
    // A closed stdout is no reason to take the files away from their programs.
    let _ = output::print(&format!(
        "mounted {} at {place}{mode}{}",
        escape(&args.volume),
        as_of(at.as_ref())
    ));

    let (stop, stopped) = oneshot::channel::<()>();
    let signalled_twice = async {
        signals.next().await;
        drop(stop);
        signals.next().await;
    };
    tokio::select! {
        outcome = mount.run(async { _ = stopped.await }) => {
            outcome.with_context(|| format!("the mount of {:?} has failed", args.volume))
        }
        () = signalled_twice => bail!("stopped at once; the changes since the last fsync may be lost"),
    }
}

async fn open(args: &Args) -> anyhow::Result<(Volume, Option<At>)> {
    let mut options = Options::default();
    options.takes_over = args.take_over;
    options.timeout = args.connection.timeout;
    if args.read_only || !args.source.is_latest() {
        return open_read_only(args, &connect(args.connection.options()?).await?, options).await;
    }
    let client = connect(args.connection.options()?.prefer_replicas(false)).await?;
    let volume = Volume::open(&client, &args.volume, options).await.map_err(|error| match error {
        Error::Mounted => anyhow!(
            "{error}; unmount it there, or add --read-only or --take-over. If that mount's machine is \
             gone, its lease ends within 10 s"
        ),
        Error::Client(eeva_client::Error::PermissionDenied(_)) => anyhow!("{error}; add --read-only"),
        other => other.into(),
    })?;
    Ok((volume, None))
}

async fn open_read_only(
    args: &Args,
    client: &Client,
    options: Options,
) -> anyhow::Result<(Volume, Option<At>)> {
    // This also brings a replica up to date, or a name might mean an older snapshot.
    let latest = client.lasting_snapshot().await?;
    let snapshot = args.source.open_async(client).await?.unwrap_or(latest);
    let at = snapshot.time().map(|time| At::new(Stamp { version: snapshot.version(), time }));
    let table = snapshot.table(&args.volume).await;
    let table =
        table.map_err(|error| args.source.if_no_volume(error, &args.volume, at.as_ref()))?;
    Ok((Volume::open_read_only(client, snapshot, &table, options).await?, at))
}

struct StopSignals(Vec<Signal>);

impl StopSignals {
    fn watch() -> io::Result<Self> {
        let signals = stop_signals().into_iter().map(|number| signal(SignalKind::from_raw(number)));
        signals.collect::<io::Result<_>>().map(Self)
    }

    async fn next(&mut self) {
        select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
