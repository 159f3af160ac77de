//! The `eeva` binary, as a command and as a server in a child process.

use std::{
    env, fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Output, Stdio},
};

use eeva_client::blocking::Client;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::eventually;

/// The binary, unaffected by the caller's `EEVA_*` variables. Cargo builds it for the integration
/// tests of the root package, in the folder above theirs.
pub fn eeva() -> Command {
    let test = env::current_exe().unwrap();
    let mut command = Command::new(test.parent().unwrap().with_file_name("eeva"));
    for (name, _) in env::vars_os() {
        if name.to_string_lossy().starts_with("EEVA_") {
            command.env_remove(name);
        }
    }
    command
}

/// The stdout of a command that must succeed.
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Adds `--json` to a command that must succeed, and parses its output.
pub fn json(command: &mut Command) -> serde_json::Value {
    serde_json::from_str(&succeeds(command.arg("--json"))).unwrap()
}

/// Runs a command that must fail, and returns its message.
pub fn failure_of(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let message = String::from_utf8(stderr).unwrap();
    assert!(matches!(status.code(), Some(1 | 2)), "{status}: {message}");
    message
}

/// The whole HTTP response to a GET.
pub fn http_get(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let request = format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// A server on free ports with a directory of its own. Dropping it kills it.
pub struct Server {
    /// `HOST:PORT` of gRPC. It stays the same across a restart.
    pub address: String,
    /// `HOST:PORT` of the metrics and the status page.
    pub metrics_address: String,
    flags: Vec<String>,
    child: Child,
    directory: TempDir,
}

impl Server {
    /// Runs `eeva serve` with `flags`, and returns once it listens.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), flags, |_| {})
    }

    /// The store is `store` inside `directory`. `prepare` may adjust the command.
    pub fn start_in(
        directory: TempDir,
        flags: &[&str],
        prepare: impl FnOnce(&mut Command),
    ) -> Self {
        let flags: Vec<_> = flags.iter().map(|flag| flag.to_string()).collect();
        let mut command = serve(directory.path(), "127.0.0.1:0", &flags);
        prepare(&mut command);
        let (child, address, metrics_address) = launch(&mut command)
            .unwrap_or_else(|| panic!("no server: {}", log_in(directory.path())));
        Self { address, metrics_address, flags, child, directory }
    }

    /// The store's directory.
    pub fn data_dir(&self) -> PathBuf {
        self.directory.path().join("store")
    }

    /// A path for a test's own file.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// The id of the current process, which a restart changes.
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// All that the server has written to stderr.
    pub fn log(&self) -> String {
        log_in(self.directory.path())
    }

    /// A new connection.
    pub fn client(&self) -> Client {
        Client::connect(&self.address).unwrap()
    }

    /// A client command, such as `tpcc check`, aimed at this server. Spaces separate the words.
    /// `--server` follows them, so they must not end in a flag that lacks its value.
    pub fn command(&self, words: &str) -> Command {
        let mut command = eeva();
        command.args(words.split(' ')).args(["--server", &self.address]);
        command
    }

    /// Sends SIGKILL, and waits for the exit.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.wait();
    }

    /// Sends SIGTERM, and waits for the exit.
    pub fn stop(&mut self) -> ExitStatus {
        kill_process(self.pid(), Signal::TERM).unwrap();
        self.wait()
    }

    /// Waits for the exit.
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server has exited", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// Kills the server if it is running, and starts it again on the same store and port.
    pub fn restart(&mut self) {
        self.kill();
        // Another test's connection may hold the port for a moment.
        eventually("the server has restarted", || {
            let Some((child, _, metrics)) =
                launch(&mut serve(self.directory.path(), &self.address, &self.flags))
            else {
                let log = self.log();
                assert!(log.lines().last().unwrap_or_default().contains("cannot listen"), "{log}");
                return false;
            };
            self.child = child;
            self.metrics_address = metrics;
            true
        });
    }

    /// The whole HTTP response to a GET at the metrics address.
    pub fn http_get(&self, path: &str) -> String {
        http_get(&self.metrics_address, path)
    }

    /// The sum of the series that start with `prefix`, of which there must be one.
    pub fn metric(&self, prefix: &str) -> f64 {
        let text = self.http_get("/metrics");
        let series = text.lines().filter(|line| line.starts_with(prefix));
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {prefix} in {text}"))
    }

    /// Waits until [`Self::metric`] has this value.
    #[track_caller]
    pub fn await_metric(&self, prefix: &str, value: f64) {
        eventually(&format!("{prefix} is {value}"), || self.metric(prefix) == value);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}

fn log_in(directory: &Path) -> String {
    fs::read_to_string(directory.join("stderr")).unwrap_or_default()
}

fn serve(directory: &Path, listen: &str, flags: &[String]) -> Command {
    let log = fs::File::options().create(true).append(true).open(directory.join("stderr")).unwrap();
    let mut command = eeva();
    // Variables, so that a test's flags can override them.
    command.env("EEVA_LISTEN", listen).env("EEVA_METRICS_LISTEN", "127.0.0.1:0");
    command.env("EEVA_DATA_DIR", directory.join("store"));
    command.arg("serve").args(flags).stdout(Stdio::piped()).stderr(log);
    command
}

/// Returns the child and its two addresses, or `None` if it exits without listening.
fn launch(command: &mut Command) -> Option<(Child, String, String)> {
    let mut child = command.spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut lines = lines.map(Result::unwrap);
    let mut addresses = || {
        let address = lines.next()?.strip_prefix("listening on ")?.to_owned();
        Some((address, lines.find_map(|line| Some(line.strip_prefix("metrics on ")?.to_owned()))?))
    };
    let Some((address, metrics)) = addresses() else {
        child.wait().unwrap();
        return None;
    };
    Some((child, address, metrics))
}
