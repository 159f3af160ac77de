//! The fallback backend: plain system calls, with threads to have many in flight.

use std::{
    fs,
    io::{self, Write as _},
    ops::Range,
    os::unix::fs::FileExt,
    sync::{Arc, mpsc},
    thread,
};

use crossbeam::channel::{self, Sender};
use rustix::io::{ReadWriteFlags, preadv, pwritev, pwritev2};

use crate::{
    AlignedBuf, Persist, Write,
    backend::{PendingRead, Transfers},
};

/// Also the most transfers in flight.
const THREADS: usize = 16;

pub(crate) enum Job {
    Read(PendingRead),
    Write(WriteJob),
}

/// One write of a batch. An I/O thread cannot borrow the caller's bytes, so the batch is a copy, which
/// costs little beside the system call.
pub(crate) struct WriteJob {
    index: usize,
    offset: u64,
    batch: Arc<AlignedBuf>,
    part: Range<usize>,
    results: mpsc::SyncSender<(usize, io::Result<usize>)>,
}

/// Bounded by the callers: each read owns buffers, and a writer waits for its batch.
pub(crate) type JobQueue = Sender<(Arc<fs::File>, Job)>;

/// Starts threads that end when every sender is dropped and the queue is empty.
pub(crate) fn start_threads() -> io::Result<JobQueue> {
    let (queue, jobs) = channel::unbounded::<(Arc<fs::File>, Job)>();
    for _ in 0..THREADS {
        let jobs = jobs.clone();
        thread::Builder::new().name("eeva-io".into()).spawn(move || {
            for (file, job) in jobs {
                job.run(&file);
            }
        })?;
    }
    Ok(queue)
}

impl Job {
    fn run(self, file: &fs::File) {
        match self {
            Self::Read(read) => finish_read(file, read),
            Self::Write(WriteJob { index, offset, batch, part, results }) => {
                let _ = results.send((index, file.write_at(&batch[part], offset)));
            }
        }
    }
}

fn stopped() -> io::Error {
    io::Error::other("the I/O threads have stopped")
}

pub(crate) struct PreadFile {
    pub(crate) file: Arc<fs::File>,
    pub(crate) queue: JobQueue,
}

impl PreadFile {
    fn write_in_parallel(&self, writes: &[Write<'_>]) -> Vec<io::Result<usize>> {
        let len_of = |write: &Write<'_>| write.buffers.iter().map(|part| part.len()).sum::<usize>();
        let mut batch = AlignedBuf::zeroed(writes.iter().map(len_of).sum());
        let mut rest = &mut batch[..];
        for buffer in writes.iter().flat_map(|write| &write.buffers) {
            rest.write_all(buffer).expect("the copy has room for the whole batch");
        }
        let batch = Arc::new(batch);
        let (results, finished) = mpsc::sync_channel(writes.len());
        let mut end = 0;
        for (index, write) in writes.iter().enumerate() {
            let part = end..end + len_of(write);
            end = part.end;
            let job = Job::Write(WriteJob {
                index,
                offset: write.offset,
                batch: batch.clone(),
                part,
                results: results.clone(),
            });
            let _ = self.queue.send((self.file.clone(), job));
        }
        drop(results);
        let mut outcomes: Vec<_> = writes.iter().map(|_| Err(stopped())).collect();
        // The loop ends only when every job has been dropped, so no write is in flight after it.
        for (index, result) in finished {
            outcomes[index] = result;
        }
        outcomes
    }
}

impl Transfers for PreadFile {
    fn backend(&self) -> &'static str {
        "sync"
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, offset)
    }

    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>> {
        if batch.len() > 1 && persist == Persist::Later {
            return self.write_in_parallel(batch);
        }
        batch.iter().map(|request| write(&self.file, request, persist)).collect()
    }

    fn start_reads(&self, reads: Vec<PendingRead>) {
        for read in reads {
            let sent = self.queue.send((self.file.clone(), Job::Read(read)));
            if let Err(channel::SendError((_, Job::Read(read)))) = sent {
                read.advance(Err(stopped()));
            }
        }
    }
}

pub(crate) fn finish_read(file: &fs::File, read: PendingRead) {
    read.run_to_end(|offset, buffers| Ok(preadv(file, buffers, offset)?));
}

pub(crate) fn write(file: &fs::File, write: &Write<'_>, persist: Persist) -> io::Result<usize> {
    Ok(match persist {
        Persist::Later => pwritev(file, &write.buffers, write.offset),
        Persist::Now => pwritev2(file, &write.buffers, write.offset, ReadWriteFlags::DSYNC),
    }?)
}
