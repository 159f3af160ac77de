//! A real directory.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, FileTypeExt, OpenOptionsExt},
    path::{Path, PathBuf},
    str::FromStr,
    sync::{Arc, Once},
};

use eeva_files::sync_folder;
use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags, fallocate};

use crate::{
    ALIGNMENT, Disk, File, ReadDriver,
    backend::{FileControl, Transfers},
    file_locks::{DIRECTORY_RETRIES, FileLocks, LockMode},
    pread::{self, JobQueue, PreadFile},
    uring::{ReadThread, UringFile},
};

/// How to reach the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoMode {
    /// io_uring where the system allows it, else `Sync` with a warning.
    #[default]
    Auto,
    /// io_uring, or fail.
    Uring,
    /// `pread` and `pwrite` on threads.
    Sync,
}

impl FromStr for IoMode {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "uring" => Ok(Self::Uring),
            "sync" => Ok(Self::Sync),
            _ => Err("expected auto, uring or sync"),
        }
    }
}

enum Reader {
    Uring(Arc<ReadThread>),
    Threads(JobQueue),
}

/// A directory, locked against other users of this crate for as long as the value lives.
pub struct OsDisk {
    path: PathBuf,
    directory: fs::File,
    lock_mode: LockMode,
    files: FileLocks,
    reader: Reader,
    buffered_warning: Once,
}

impl OsDisk {
    /// Makes the directory, private to its owner, unless it exists.
    pub fn create_directory(path: &Path) -> io::Result<()> {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        for parent in path.ancestors().skip(1).take(missing) {
            sync_folder(&fs::File::open(parent)?)?;
        }
        Ok(())
    }

    /// Opens and locks a directory. [`ErrorKind::ResourceBusy`] means that another user held the
    /// lock throughout a wait of two seconds.
    pub fn open(path: &Path, mode: IoMode) -> io::Result<Self> {
        Self::open_with(path, mode, LockMode::Exclusive)
    }

    /// Like [`open`](Self::open), but needs no permission to write, and shares the directory with
    /// other readers. Writes to its files fail.
    pub fn open_read_only(path: &Path) -> io::Result<Self> {
        Self::open_with(path, IoMode::Sync, LockMode::Shared)
    }

    /// Whether a file system or a desktop creates this name by itself in an otherwise empty folder.
    pub fn is_filesystem_entry(name: &str) -> bool {
        const NAMES: [&str; 10] = [
            "lost+found",
            ".snapshot",
            ".snapshots",
            ".snap",
            ".zfs",
            "#recycle",
            "#snapshot",
            "@eaDir",
            ".DS_Store",
            "System Volume Information",
        ];
        NAMES.contains(&name) || name.starts_with(".Trash")
    }

    fn open_with(path: &Path, mode: IoMode, lock_mode: LockMode) -> io::Result<Self> {
        let directory = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        if !lock_mode.lock(&directory, DIRECTORY_RETRIES)? {
            return Err(ErrorKind::ResourceBusy.into());
        }
        let reader = start_reader(mode)?;
        Ok(Self {
            path: std::path::absolute(path)?,
            directory,
            lock_mode,
            files: FileLocks::default(),
            reader,
            buffered_warning: Once::new(),
        })
    }

    fn open_file(&self, name: &str, create: bool) -> io::Result<File> {
        let is_writable = self.lock_mode == LockMode::Exclusive;
        let mut options = OpenOptions::new();
        options.read(true).write(is_writable).create(create).truncate(false).mode(0o600);
        let file = self.files.lock(options.open(self.path.join(name))?, self.lock_mode)?;
        if create {
            file.set_len(0)?;
        }
        if let Err(reason) = bypass_page_cache(&file) {
            self.buffered_warning.call_once(|| {
                tracing::warn!(
                    "O_DIRECT is not usable in {} ({reason}); using buffered I/O, which is as safe \
                     but caches pages twice",
                    self.path.display()
                );
            });
        }
        let control = file.clone();
        let transfers: Arc<dyn Transfers> = match &self.reader {
            Reader::Uring(thread) => Arc::new(UringFile { file, read_thread: thread.clone() }),
            Reader::Threads(queue) => Arc::new(PreadFile { file, queue: queue.clone() }),
        };
        Ok(File::new(control, transfers))
    }
}

impl Drop for OsDisk {
    fn drop(&mut self) {
        self.files.release();
        // Closing is not enough while a child that is being spawned shares the descriptor.
        let _ = self.directory.unlock();
    }
}

fn start_reader(mode: IoMode) -> io::Result<Reader> {
    if mode != IoMode::Sync {
        let cause = match ReadThread::start() {
            Ok(thread) => return Ok(Reader::Uring(Arc::new(thread))),
            Err(cause) => cause,
        };
        let message = format!(
            "io_uring is not available ({cause}); the usual causes are a seccomp profile, such as \
             Docker's default, and the sysctl kernel.io_uring_disabled"
        );
        if mode == IoMode::Uring {
            return Err(io::Error::other(format!("{message}; allow it, or use --io sync")));
        }
        tracing::warn!("{message}; using pread and pwrite instead");
    }
    Ok(Reader::Threads(pread::start_threads()?))
}

fn bypass_page_cache(file: &fs::File) -> io::Result<()> {
    // Kernels before 6.1 and some file systems report no alignment. Setting the flag is then the test.
    if let Ok(status) = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        && status.stx_mask & StatxFlags::DIOALIGN.bits() != 0
    {
        check_alignment(status.stx_dio_mem_align, status.stx_dio_offset_align)?;
    }
    Ok(rustix::fs::fcntl_setfl(file, OFlags::DIRECT)?)
}

fn check_alignment(memory: u32, offset: u32) -> io::Result<()> {
    match memory.max(offset) as usize {
        0 => Err(io::Error::other("the file system does not support it")),
        1..=ALIGNMENT => Ok(()),
        needed => Err(io::Error::other(format!("it needs {needed}-byte alignment"))),
    }
}

impl Disk for OsDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        let is_socket = |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_socket());
        let entries =
            fs::read_dir(&self.path)?.filter(|entry| !entry.as_ref().is_ok_and(is_socket));
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<File> {
        self.open_file(name, true)
    }

    fn open(&self, name: &str) -> io::Result<File> {
        self.open_file(name, false)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // `FileLocks` keeps the file open, so only truncating frees the space.
        let file = self.open(name)?;
        fs::remove_file(self.path.join(name))?;
        self.sync_directory()?;
        file.truncate(0)
    }

    fn sync_directory(&self) -> io::Result<()> {
        sync_folder(&self.directory)
    }

    fn is_in_place(&self, name: &str) -> bool {
        use ErrorKind::{NotADirectory, NotFound, StaleNetworkFileHandle};
        match fs::metadata(self.path.join(name)) {
            Ok(found) => self.files.contains(&found),
            // Any other failure says nothing of the file.
            Err(error) => {
                !matches!(error.kind(), NotFound | NotADirectory | StaleNetworkFileHandle)
            }
        }
    }

    fn free_bytes(&self) -> Option<u64> {
        let volume = rustix::fs::fstatvfs(&self.directory).ok()?;
        (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn read_drivers(&self, count: usize) -> Vec<ReadDriver> {
        match &self.reader {
            Reader::Uring(thread) => ReadDriver::up_to(count, thread),
            Reader::Threads(_) => Vec::new(),
        }
    }
}

impl FileControl for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| fallocate(self, FallocateFlags::empty(), offset, len))?)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn direct_io_is_used_only_where_our_alignment_suffices() {
        assert!(check_alignment(4, 512).is_ok());
        assert!(check_alignment(4096, 4096).is_ok());
        assert!(check_alignment(0, 0).unwrap_err().to_string().contains("does not support"));
        assert!(check_alignment(512, 16384).unwrap_err().to_string().contains("16384"));
    }
}
