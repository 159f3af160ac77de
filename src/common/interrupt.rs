//! Lets a command clean up after a signal. A second signal ends the process at once.

use std::{
    fs::File,
    io::{self, Read},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use anyhow::Context;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    flag, low_level,
};

pub const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long cleaning up may take, since it may wait for a server that does not answer.
const GRACE_PERIOD: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Interrupt {
    /// The signal's number, or 0 before any signal.
    signal: Arc<AtomicUsize>,
}

impl Interrupt {
    /// Runs a command that polls for interruption. If a signal came, the process then ends by that
    /// signal, so that a shell also stops the script that ran the command.
    pub fn watch(command: impl FnOnce(&Self) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let interrupt = Self::listen().context("cannot handle signals")?;
        let outcome = command(&interrupt);
        if interrupt.is_set() {
            interrupt.end_process();
        }
        outcome
    }

    fn listen() -> io::Result<Self> {
        let signal = Arc::default();
        let was_signalled = Arc::<AtomicBool>::default();
        for number in stop_signals() {
            flag::register_conditional_default(number, was_signalled.clone())?;
            flag::register(number, was_signalled.clone())?;
            flag::register_usize(number, Arc::clone(&signal), number as usize)?;
        }
        let interrupt = Self { signal };
        let watched = interrupt.clone();
        thread::Builder::new().name("eeva-interrupt".into()).spawn(move || {
            while !watched.is_set() {
                thread::sleep(GRACE_PERIOD / 10);
            }
            thread::sleep(GRACE_PERIOD);
            watched.end_process();
        })?;
        Ok(interrupt)
    }

    fn end_process(&self) {
        // This fails only for an unknown signal.
        let _ = low_level::emulate_default_handler(self.signal.load(SeqCst) as i32);
    }

    pub fn is_set(&self) -> bool {
        self.signal.load(SeqCst) != 0
    }

    pub async fn wait(&self) {
        while !self.is_set() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Drops `work` if a signal comes first.
    pub async fn or<T>(&self, work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
        tokio::select! {
            outcome = work => outcome,
            () = self.wait() => anyhow::bail!("interrupted"),
        }
    }

    /// Makes reads fail once a signal has come, even those that wait for a pipe.
    pub fn reader(&self, input: File) -> impl Read + use<> {
        Reader { input, interrupt: self.clone() }
    }
}

/// The signals that stop a command. `nohup` works by having SIGHUP ignored.
pub fn stop_signals() -> Vec<i32> {
    let is_hangup_ignored = ignored_signals() & (1 << (SIGHUP - 1)) != 0;
    if is_hangup_ignored { vec![SIGINT, SIGTERM] } else { vec![SIGINT, SIGTERM, SIGHUP] }
}

/// A bit mask of the ignored signals.
fn ignored_signals() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(u64::MAX)
}

struct Reader {
    input: File,
    interrupt: Interrupt,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let timeout = Timespec::try_from(POLL_INTERVAL).map_err(io::Error::other)?;
        loop {
            let ready = poll(&mut [PollFd::new(&self.input, PollFlags::IN)], Some(&timeout))? > 0;
            let read = if ready { Some(self.input.read(buffer)) } else { None };
            // Check after the read: Ctrl-C also ends a pipe's writer, which looks like end of file.
            if self.interrupt.is_set() {
                return Err(io::Error::other("interrupted"));
            }
            if let Some(read) = read {
                return read;
            }
        }
    }
}
