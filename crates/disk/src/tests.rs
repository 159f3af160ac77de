//! The same behaviour from every backend.

use std::{
    io::{self, ErrorKind, IoSlice, IoSliceMut},
    sync::mpsc,
};

use crate::*;

/// More than a ring holds at once.
const BLOCKS: usize = 1500;

fn on_every_backend(test: impl Fn(&dyn Disk)) {
    for mode in [IoMode::Auto, IoMode::Sync] {
        let directory = tempfile::tempdir().unwrap();
        test(&OsDisk::open(directory.path(), mode).unwrap());
    }
    let flaky = SimDisk::new(1);
    flaky.set_faults(|faults| faults.short_transfers = 0.5);
    test(&flaky);
}

fn numbered_blocks() -> AlignedBuf {
    let mut data = AlignedBuf::zeroed(BLOCKS * ALIGNMENT);
    for (index, sector) in data.chunks_mut(512).enumerate() {
        sector[..8].copy_from_slice(&index.to_le_bytes());
    }
    data
}

struct Job {
    block: usize,
    buffer: AlignedBuf,
    done: mpsc::Sender<(usize, io::Result<AlignedBuf>)>,
}

impl ReadJob for Job {
    fn offset(&self) -> u64 {
        (self.block * ALIGNMENT) as u64
    }

    fn buffers(&mut self) -> ReadTargets<'_> {
        self.buffer.chunks_mut(ALIGNMENT).map(IoSliceMut::new).collect()
    }

    fn finish(self: Box<Self>, result: io::Result<()>) {
        let Self { block, buffer, done } = *self;
        done.send((block, result.map(|()| buffer))).unwrap();
    }
}

#[test]
fn a_batch_larger_than_the_ring_is_written_whole() {
    on_every_backend(|disk| {
        let file = disk.create("file").unwrap();
        let data = numbered_blocks();
        let batch = data.chunks(2 * ALIGNMENT).enumerate().map(|(index, pair)| Write {
            offset: (index * 2 * ALIGNMENT) as u64,
            buffers: pair.chunks(ALIGNMENT).map(IoSlice::new).collect(),
        });
        file.write_batch(batch.collect(), Persist::Later).unwrap();
        file.sync().unwrap();
        let mut read = AlignedBuf::zeroed(data.len());
        file.read(0, &mut read).unwrap();
        assert!(read[..] == data[..]);
        assert_eq!(file.read(4096, &mut read).unwrap_err().kind(), ErrorKind::UnexpectedEof);
    });
}

type Results = mpsc::Receiver<(usize, io::Result<AlignedBuf>)>;

/// Starts a read of two blocks at every block of a new file, and drops the file.
fn start_reads(disk: &dyn Disk) -> Results {
    let file = disk.create("file").unwrap();
    file.write(0, &numbered_blocks(), Persist::Now).unwrap();
    let (done, results) = mpsc::channel();
    file.start_reads((0..BLOCKS).map(|block| {
        let buffer = AlignedBuf::zeroed(2 * ALIGNMENT);
        Box::new(Job { block, buffer, done: done.clone() }) as Box<dyn ReadJob>
    }));
    results
}

fn assert_all_finish(results: Results) {
    let data = numbered_blocks();
    let mut finished = 0;
    for (block, result) in results {
        match data.get(block * ALIGNMENT..(block + 2) * ALIGNMENT) {
            Some(expected) => assert!(result.unwrap()[..] == *expected),
            None => assert_eq!(result.err().unwrap().kind(), ErrorKind::UnexpectedEof),
        }
        finished += 1;
    }
    assert_eq!(finished, BLOCKS);
}

#[test]
fn more_reads_than_the_ring_holds_finish_after_the_file_is_dropped() {
    on_every_backend(|disk| assert_all_finish(start_reads(disk)));
}

#[tokio::test]
async fn a_driver_serves_the_reads_and_leaves_none_behind_when_it_is_dropped() {
    let directory = tempfile::tempdir().unwrap();
    let disk = OsDisk::open(directory.path(), IoMode::Auto).unwrap();
    let Some(mut driver) = disk.read_drivers(1).pop() else {
        return assert_eq!(disk.create("file").unwrap().backend(), "sync");
    };
    assert!(disk.read_drivers(1).is_empty());

    let results = start_reads(&disk);
    assert!(results.try_recv().is_err(), "the thread took a read");
    tokio::select! {
        error = driver.run() => panic!("{error}"),
        checked = tokio::task::spawn_blocking(|| assert_all_finish(results)) => checked.unwrap(),
    }

    // One turn leaves some reads in flight and the others queued.
    let results = start_reads(&disk);
    tokio::select! {
        biased;
        error = driver.run() => panic!("{error}"),
        () = std::future::ready(()) => {}
    }
    drop(driver);
    assert_all_finish(results);
    assert_eq!(disk.read_drivers(1).len(), 1);
}

#[tokio::test]
async fn each_thread_that_reads_has_a_driver_of_its_own() {
    let directory = tempfile::tempdir().unwrap();
    let disk = OsDisk::open(directory.path(), IoMode::Auto).unwrap();
    let Ok([mut first, second]) = <[_; 2]>::try_from(disk.read_drivers(2)) else {
        return assert_eq!(disk.create("file").unwrap().backend(), "sync");
    };
    assert!(disk.read_drivers(2).is_empty());

    let own = start_reads(&disk);
    let other = std::thread::scope(|scope| scope.spawn(|| start_reads(&disk)).join().unwrap());
    tokio::select! {
        error = first.run() => panic!("{error}"),
        checked = tokio::task::spawn_blocking(|| assert_all_finish(own)) => checked.unwrap(),
    }
    assert!(other.try_recv().is_err(), "the first driver took the other thread's reads");
    drop(second);
    assert_all_finish(other);
}

#[test]
fn a_directory_has_one_user_at_a_time() {
    let directory = tempfile::tempdir().unwrap();
    let first = OsDisk::open(directory.path(), IoMode::Sync).unwrap();
    let second = OsDisk::open(directory.path(), IoMode::Sync);
    assert_eq!(second.err().unwrap().kind(), ErrorKind::ResourceBusy);
    drop(first);
    assert!(OsDisk::open(directory.path(), IoMode::Sync).is_ok());
}

#[test]
fn a_file_opens_only_once_the_last_users_writes_have_let_go_of_it() {
    let directory = tempfile::tempdir().unwrap();
    let open = || OsDisk::open(directory.path(), IoMode::Auto).unwrap();
    let disk = open();
    let _outlives_its_disk = (disk.create("file").unwrap(), disk.open("file").unwrap());
    // This handle stands for a write in flight, which keeps its file open and locked.
    let in_flight = std::fs::File::options().write(true).open(directory.path().join("file"));
    let in_flight = in_flight.unwrap();
    assert!(in_flight.try_lock().is_err());
    drop(disk);
    in_flight.try_lock().unwrap();

    let disk = open();
    std::thread::scope(|scope| {
        let size_when_opened = scope.spawn(|| disk.open("file").unwrap().size().unwrap());
        std::thread::sleep(std::time::Duration::from_millis(100));
        in_flight.set_len(4096).unwrap();
        in_flight.unlock().unwrap();
        assert_eq!(size_when_opened.join().unwrap(), 4096);
    });
    assert_eq!(disk.create("file").unwrap().size().unwrap(), 0);
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_may_tear_the_rest() {
    let data = numbered_blocks();
    let mut torn = 0;
    let mut unnamed = 0;
    for seed in 0..40 {
        let disk = SimDisk::new(seed);
        let file = disk.create("file").unwrap();
        disk.sync_directory().unwrap();
        disk.create("late").unwrap();
        file.write(0, &data[..8192], Persist::Now).unwrap();
        file.write(8192, &data[8192..16384], Persist::Later).unwrap();
        let disk = disk.after_power_loss();
        let bytes = disk.with_bytes("file", |bytes| bytes.to_vec()).unwrap();
        assert!(bytes[..8192] == data[..8192]);
        torn += usize::from(bytes[..] != data[..16384]);
        unnamed += usize::from(disk.open("late").is_err());
    }
    assert!((1..40).contains(&torn) && (1..40).contains(&unnamed), "{torn} {unnamed}");
}
