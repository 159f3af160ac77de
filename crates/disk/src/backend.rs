//! What a backend implements.

use std::io::{self, IoSlice, IoSliceMut};

use smallvec::SmallVec;

use crate::{File, ReadDriver, file::PendingRead};

/// A directory of files that one store has to itself.
pub trait Disk: Send + Sync {
    /// How I/O is done: `uring`, `sync`, `mixed` or `simulated`.
    fn backend(&self) -> &'static str;
    /// The names in the directory, but for sockets, which hold nothing.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, replacing any of that name.
    fn create(&self, name: &str) -> io::Result<File>;
    /// Opens a file that exists.
    fn open(&self, name: &str) -> io::Result<File>;
    /// Renames a file in one step.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Frees a file's space, also if it is open. A backend may leave the name, as an empty file.
    fn remove(&self, name: &str) -> io::Result<()> {
        self.create(name).map(drop)
    }
    /// Makes earlier creations and renames durable.
    fn sync_directory(&self) -> io::Result<()>;
    /// Whether `name` still leads to a file that was opened here. It does not once somebody has
    /// deleted, moved or replaced the file or the directory.
    fn is_in_place(&self, _name: &str) -> bool {
        true
    }
    /// The bytes that the file system has left, if it says.
    fn free_bytes(&self) -> Option<u64> {
        None
    }
    /// Hands the background reads to the caller, if the backend can and has not already.
    fn read_driver(&self) -> Option<ReadDriver> {
        None
    }
    /// The same, shared among up to `count` drivers.
    fn read_drivers(&self, count: usize) -> Vec<ReadDriver> {
        (count > 0).then(|| self.read_driver()).flatten().into_iter().collect()
    }
}

/// When a write is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persist {
    /// After the next [`File::sync`].
    Later,
    /// When it returns. This says nothing about other writes.
    Now,
}

/// Buffers that go to adjacent places in a file.
#[derive(Debug)]
pub struct Write<'a> {
    /// Where the first buffer goes.
    pub offset: u64,
    /// At most 1,024 buffers, the kernel's limit.
    pub buffers: Vec<IoSlice<'a>>,
}

/// The buffers of one read.
pub type ReadTargets<'a> = SmallVec<[IoSliceMut<'a>; 1]>;

/// A read in the background. The backend owns it, and so its buffers, until the kernel is done
/// with them, whatever happens to the caller.
pub trait ReadJob: Send {
    /// Where the read starts.
    fn offset(&self) -> u64;
    /// The buffers to fill, in file order. The same on every call.
    fn buffers(&mut self) -> ReadTargets<'_>;
    /// Called once, on a backend's thread or its driver's, so it must not block.
    fn finish(self: Box<Self>, result: io::Result<()>);
}

/// One attempt at each operation. Transfers return the bytes moved, which may be too few.
pub(crate) trait RawFile: Send + Sync {
    fn backend(&self) -> &'static str;
    fn size(&self) -> io::Result<u64>;
    fn allocate(&self, offset: u64, len: u64) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&self, batch: &[Write<'_>], persist: Persist) -> Vec<io::Result<usize>>;
    fn start_reads(&self, reads: Vec<PendingRead>);
}
