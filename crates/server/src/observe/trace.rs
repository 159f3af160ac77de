//! Writes page accesses to a trace file, off the request path.

use std::{
    fmt::Write as _,
    fs::{File, OpenOptions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use crossbeam::queue::ArrayQueue;
use eeva_engine::{Op, PageId};

use crate::Error;

const HEADER: &str = "op,table,page\n";
const MAX_QUEUED: usize = 1 << 18;
const FLUSH_INTERVAL: Duration = Duration::from_millis(50);
const LOCK_RETRY_DELAY: Duration = Duration::from_millis(10);
/// Two seconds in all. `kill` returns before a server has exited.
const LOCK_RETRIES: u32 = 200;

pub(crate) struct Recorder {
    queue: ArrayQueue<(Op, PageId)>,
    stopped: AtomicBool,
    /// Accesses left out because the writer fell behind.
    pub(crate) dropped: AtomicU64,
}

/// Owns the writer thread. Dropping a `Recording` blocks until the queue is written.
pub(crate) struct Recording {
    pub(crate) recorder: Arc<Recorder>,
    thread: Option<JoinHandle<()>>,
}

impl Recorder {
    pub(crate) fn record(&self, op: Op, page: PageId) {
        if !self.stopped.load(Relaxed) && self.queue.push((op, page)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }

    fn write_rows(&self, mut file: File, mut bytes_left: u64) -> io::Result<()> {
        let mut rows = String::new();
        loop {
            let is_last_flush = self.stopped.load(Relaxed);
            for (op, page) in std::iter::from_fn(|| self.queue.pop()).take(MAX_QUEUED) {
                let before = rows.len();
                let _ = writeln!(rows, "{},{},{}", op.name(), page.table, page.number);
                if rows.len() as u64 > bytes_left {
                    tracing::warn!("the trace has reached its size limit; recording stops");
                    return file.write_all(&rows.as_bytes()[..before]);
                }
            }
            file.write_all(rows.as_bytes())?;
            bytes_left -= rows.len() as u64;
            rows.clear();
            if is_last_flush {
                return Ok(());
            }
            thread::park_timeout(FLUSH_INTERVAL);
        }
    }
}

impl Recording {
    pub(crate) fn start(path: &Path, limit_bytes: u64) -> Result<Self, Error> {
        let (file, len) = open_for_append(path).map_err(|error| Error::file(path, error))?;
        let recorder = Arc::new(Recorder {
            queue: ArrayQueue::new(MAX_QUEUED),
            stopped: false.into(),
            dropped: 0.into(),
        });
        let writer = recorder.clone();
        let thread = thread::Builder::new().name("eeva-trace".into()).spawn(move || {
            if let Err(error) = writer.write_rows(file, limit_bytes.saturating_sub(len)) {
                tracing::error!("cannot write the trace ({error}); recording stops");
            }
            writer.stopped.store(true, Relaxed);
        });
        Ok(Self { recorder, thread: Some(thread.map_err(|error| Error::file(path, error))?) })
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.recorder.stopped.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
        let dropped = self.recorder.dropped.load(Relaxed);
        if dropped > 0 {
            tracing::warn!("the trace lacks {dropped} accesses, because its disk was too slow");
        }
    }
}

/// Returns the file and its length. Truncates a torn last row, and refuses any other kind of file.
fn open_for_append(path: &Path) -> io::Result<(File, u64)> {
    if path.extension().is_some_and(|suffix| suffix == "zst" || suffix == "gz") {
        return Err(io::Error::other("traces are recorded uncompressed; choose a .csv name"));
    }
    eeva_files::check_name(path)?;
    let mut file =
        OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    if file.metadata()?.is_file() {
        lock(&file)?;
    }
    let len = file.metadata()?.len();
    if len == 0 {
        file.write_all(HEADER.as_bytes())?;
        return Ok((file, HEADER.len() as u64));
    }
    let mut start = Vec::new();
    (&file).take(HEADER.len() as u64).read_to_end(&mut start)?;
    let mut tail = vec![0; len.min(64) as usize];
    let tail_offset = len - tail.len() as u64;
    file.read_exact_at(&mut tail, tail_offset)?;
    match tail.iter().rposition(|byte| *byte == b'\n') {
        Some(last_newline) if start == HEADER.as_bytes() => {
            let whole = tail_offset + last_newline as u64 + 1;
            file.set_len(whole)?;
            Ok((file, whole))
        }
        _ => Err(io::Error::other("it exists and is not a trace; choose another file")),
    }
}

/// Without the lock, a second recorder would truncate the row that the first is writing.
fn lock(file: &File) -> io::Result<()> {
    for _ in 0..LOCK_RETRIES {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => thread::sleep(LOCK_RETRY_DELAY),
            outcome => return Ok(outcome?),
        }
    }
    Err(io::Error::other("another program has it locked; stop that, or choose another file"))
}
