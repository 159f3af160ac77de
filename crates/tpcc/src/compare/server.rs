//! The servers that a comparison starts.

use std::{
    env,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use eeva_client::Client;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines},
    net::TcpStream,
    process::{Child, ChildStdout, Command},
    task::spawn_blocking,
    time::timeout,
};

use super::CompareSettings;
use crate::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(60);
const PAGE_WRITES: &str = "eeva_page_writes_total";

/// A child `eeva serve` process, killed when dropped.
pub(super) struct Server {
    pub client: Client,
    child: Child,
    metrics_address: String,
    folder: PathBuf,
}

impl Server {
    pub async fn start(
        settings: &CompareSettings,
        folder: &Path,
        policy: &str,
        pool_bytes: u64,
    ) -> Result<Self> {
        let mut command = Command::new(&settings.program);
        command.arg("serve").arg("--data-dir").arg(folder).arg(format!("--policy={policy}"));
        command.args(["--pool-size", &pool_bytes.to_string()]);
        command.args(["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]);
        command.args(&settings.serve_flags);
        // These configure the user's own server, whose trace file or tokens aren't for this one.
        let variables = env::vars_os().map(|(name, _)| name);
        for name in variables.filter(|name| name.as_encoded_bytes().starts_with(b"EEVA_")) {
            command.env_remove(name);
        }
        // Every policy starts from the same cold pool.
        command.env("EEVA_WARM_RESTART", "off");
        let started = launch(command, &folder.with_extension("log")).await;
        let (child, address, metrics_address) =
            started.map_err(Error::local(format!("start a server with policy {policy}")))?;
        let client = Client::connect(address).await?;
        Ok(Self { client, child, metrics_address, folder: folder.to_owned() })
    }

    /// How many pages the server has written to its data file.
    pub async fn page_writes(&self) -> Result<f64> {
        let scrape = async {
            let mut connection = TcpStream::connect(&self.metrics_address).await?;
            connection.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n").await?;
            let mut page = String::new();
            timeout(TIMEOUT, connection.read_to_string(&mut page)).await??;
            let series = page.lines().filter_map(|line| line.strip_prefix(PAGE_WRITES));
            let values = series.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok());
            values.reduce(|a, b| a + b).ok_or_else(|| io::Error::other("there is no such metric"))
        };
        scrape.await.map_err(Error::local(format!("read {PAGE_WRITES} from a server")))
    }

    /// Kills the server. What it acknowledged is durable.
    pub async fn stop(mut self) -> Result<()> {
        self.child.kill().await.map_err(Error::local("stop a server"))
    }

    /// Stops the server and removes its store.
    pub async fn discard(self) -> Result<()> {
        let folder = self.folder.clone();
        self.stop().await?;
        tokio::fs::remove_dir_all(folder).await.map_err(Error::local("remove a store"))
    }
}

/// Returns the server's process, its address and that of its metrics.
async fn launch(mut command: Command, log: &Path) -> io::Result<(Child, String, String)> {
    let log_file = tokio::fs::File::create(log).await?.into_std().await;
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log_file).kill_on_drop(true);
    let mut child = command.spawn()?;
    let mut lines = BufReader::new(child.stdout.take().expect("stdout is piped")).lines();
    let address = read_address(&mut lines, "listening on ").await?;
    if let Some((address, metrics)) = address.zip(read_address(&mut lines, "metrics on ").await?) {
        return Ok((child, address, metrics));
    }
    let status = timeout(TIMEOUT, child.wait()).await??;
    let log = tokio::fs::read_to_string(log).await?;
    let message = log.lines().find_map(|line| line.strip_prefix("error: "));
    Err(io::Error::other(message.map_or_else(|| status.to_string(), str::to_owned)))
}

async fn read_address(
    lines: &mut Lines<BufReader<ChildStdout>>,
    prefix: &str,
) -> io::Result<Option<String>> {
    let line = timeout(TIMEOUT, lines.next_line()).await??;
    Ok(line.and_then(|line| line.strip_prefix(prefix).map(str::to_owned)))
}

/// Copies a stopped server's store. The copy is synced, so that writing it disturbs no run.
pub(super) async fn copy_store(from: &Path, to: &Path) -> Result<()> {
    let from = from.to_owned();
    let to = to.to_owned();
    let copied = async { spawn_blocking(move || copy_folder(&from, &to)).await? };
    copied.await.map_err(Error::local("copy the loaded store"))
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let copy = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_folder(&entry.path(), &copy)?;
        } else {
            fs::copy(entry.path(), &copy)?;
            File::open(&copy)?.sync_all()?;
        }
    }
    Ok(())
}
