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
use rustix::fs::{AtFlags, OFlags, StatxFlags};

use crate::{
    ALIGNMENT, Disk, File, ReadDriver,
    file_locks::{FileLocks, Rights},
    pread::{PreadFile, Threads},
    uring::{ReadRing, UringFile},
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
    Ring(Arc<ReadRing>),
    Threads(Arc<Threads>),
}

/// A directory, locked against other users of this crate for as long as the value lives.
pub struct OsDisk {
    path: PathBuf,
    directory: fs::File,
    rights: Rights,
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
        let mut parents = path.ancestors().skip(1).take(missing);
        parents.try_for_each(|parent| sync_folder(&fs::File::open(parent)?))
    }

    /// Opens and locks a directory. [`ErrorKind::ResourceBusy`] means that another has held the
    /// lock for two seconds.
    pub fn open(path: &Path, mode: IoMode) -> io::Result<Self> {
        Self::open_with(path, mode, Rights::ReadWrite)
    }

    /// Like [`open`](Self::open), but needs no permission to write, and shares the directory with
    /// other readers. Writes to its files fail.
    pub fn open_read_only(path: &Path) -> io::Result<Self> {
        Self::open_with(path, IoMode::Sync, Rights::Read)
    }

    /// Whether a volume, or a desktop that shows it, keeps this name in a folder that is empty.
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

    fn open_with(path: &Path, mode: IoMode, rights: Rights) -> io::Result<Self> {
        let directory = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        rights.lock_directory(&directory)?;
        let reader = start_reader(mode)?;
        let (files, buffered_warning) = (FileLocks::default(), Once::new());
        Ok(Self {
            path: std::path::absolute(path)?,
            directory,
            rights,
            files,
            reader,
            buffered_warning,
        })
    }

    fn open_file(&self, name: &str, anew: bool) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(self.rights == Rights::ReadWrite)
            .create(anew)
            .truncate(false)
            .mode(0o600);
        let file = self.files.lock(options.open(self.path.join(name))?, self.rights)?;
        if anew {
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
        Ok(match &self.reader {
            Reader::Ring(ring) => File::new(UringFile { file, ring: ring.clone() }),
            Reader::Threads(threads) => File::new(PreadFile { file, threads: threads.clone() }),
        })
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
        let cause = match ReadRing::start() {
            Ok(ring) => return Ok(Reader::Ring(Arc::new(ring))),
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
    Ok(Reader::Threads(Arc::new(Threads::start()?)))
}

fn bypass_page_cache(file: &fs::File) -> io::Result<()> {
    // Kernels before 6.1, and some file systems, don't say. Setting the flag is then the only test.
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
    fn backend(&self) -> &'static str {
        match &self.reader {
            Reader::Ring(ring) => ring.backend(),
            Reader::Threads(_) => "sync",
        }
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let is_socket = |entry: &fs::DirEntry| entry.file_type().is_ok_and(|kind| kind.is_socket());
        let entries = fs::read_dir(&self.path)?.filter(|it| !it.as_ref().is_ok_and(is_socket));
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
        // Its handle is kept for the lock, so only cutting it frees the space.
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
            Ok(found) => self.files.include(&found),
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

    fn read_driver(&self) -> Option<ReadDriver> {
        self.read_drivers(1).pop()
    }

    fn read_drivers(&self, count: usize) -> Vec<ReadDriver> {
        match &self.reader {
            Reader::Ring(ring) => ReadDriver::up_to(count, ring).unwrap_or_default(),
            Reader::Threads(_) => Vec::new(),
        }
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
