//! The directory interface.

use std::io;

use crate::{File, ReadDriver};

/// A directory of files that one store has to itself.
pub trait Disk: Send + Sync {
    /// The names in the directory, except sockets, which hold no data.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, replacing any of that name.
    fn create(&self, name: &str) -> io::Result<File>;
    /// Opens a file that exists.
    fn open(&self, name: &str) -> io::Result<File>;
    /// Renames a file atomically.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Frees a file's space, even if it is open. A backend may leave the name, as an empty file.
    fn remove(&self, name: &str) -> io::Result<()> {
        self.create(name).map(drop)
    }
    /// Makes earlier creations and renames durable.
    fn sync_directory(&self) -> io::Result<()>;
    /// Whether `name` still refers to a file that was opened here. False once another program has
    /// deleted, moved or replaced the file or the directory.
    fn is_in_place(&self, _name: &str) -> bool {
        true
    }
    /// The file system's free space, if known.
    fn free_bytes(&self) -> Option<u64> {
        None
    }
    /// Hands the background reads to up to `count` drivers for the caller to run. Returns none if the
    /// backend does not use io_uring, or already has drivers.
    fn read_drivers(&self, _count: usize) -> Vec<ReadDriver> {
        Vec::new()
    }
}
