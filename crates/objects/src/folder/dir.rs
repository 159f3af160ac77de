//! File operations relative to a directory descriptor, so that a changed path can't redirect them.
//!
//! New files and folders are private to their owner, since the directory may be open to others.

use std::{
    ffi::OsStr,
    fs::{File, Metadata},
    io::{self, ErrorKind, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use rustix::{
    fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags},
    io::Errno,
};

use crate::listing::{Listed, PARTIAL_PREFIX};

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// An open directory. Each request opens its own, because opening makes an NFS client revalidate
/// its cache of the directory, and because an open descriptor blocks an unmount.
pub(super) struct Dir(File);

/// A synced temporary file, which is removed on drop unless it was renamed.
pub(super) struct Partial<'a> {
    dir: &'a Dir,
    name: String,
    /// By the file system's clock.
    pub(super) written: SystemTime,
}

impl Dir {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, DIRECTORY, Mode::empty())?.into()))
    }

    /// The empty name is this directory itself.
    pub(super) fn open_dir(&self, name: &str) -> io::Result<Self> {
        let name = if name.is_empty() { "." } else { name };
        Ok(Self(fs::openat(&self.0, name, DIRECTORY, Mode::empty())?.into()))
    }

    pub(super) fn create_dir(&self, name: &str) -> io::Result<()> {
        Ok(fs::mkdirat(&self.0, name, Mode::RWXU)?)
    }

    /// Sets mode 0700, if this user owns the directory and the file system has modes.
    pub(super) fn close_to_others(&self) {
        let _ = fs::fchmod(&self.0, Mode::RWXU);
    }

    pub(super) fn metadata(&self) -> io::Result<Metadata> {
        self.0.metadata()
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        eeva_files::sync_folder(&self.0)
    }

    pub(super) fn open_file(&self, name: &str) -> io::Result<File> {
        Ok(fs::openat(&self.0, name, OFlags::CLOEXEC, Mode::empty())?.into())
    }

    /// Creates a file and syncs its contents, but not its directory entry. The name must be free.
    pub(super) fn write_new(&self, name: &str, bytes: &[u8]) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(&self.0, name, flags, Mode::RUSR | Mode::WUSR)?);
        file.write_all(bytes)?;
        file.sync_all()?;
        Ok(file)
    }

    pub(super) fn write_partial(&self, bytes: &[u8]) -> io::Result<Partial<'_>> {
        let name = format!("{PARTIAL_PREFIX}{:016x}", rand::random::<u64>());
        let mut partial = Partial { dir: self, name, written: UNIX_EPOCH };
        partial.written = self.write_new(&partial.name, bytes)?.metadata()?.modified()?;
        Ok(partial)
    }

    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    /// The entries whose names come after `after`.
    pub(super) fn list(&self, after: &str) -> io::Result<Vec<Listed>> {
        let mut listed = Vec::new();
        for entry in fs::Dir::read_from(&self.0)? {
            let entry = entry?;
            let raw_name = entry.file_name();
            let name = OsStr::from_bytes(raw_name.to_bytes()).to_string_lossy();
            if *name <= *after || name == "." || name == ".." {
                continue;
            }
            // Follows symbolic links, but a dangling link must not fail the listing.
            let status = fs::statat(&self.0, raw_name, AtFlags::empty())
                .or_else(|_| fs::statat(&self.0, raw_name, AtFlags::SYMLINK_NOFOLLOW));
            let Some(status) = if_there(status.map_err(Into::into))? else { continue };
            let is_file = FileType::from_raw_mode(status.st_mode).is_file();
            let bytes = if is_file { status.st_size as u64 } else { 0 };
            let age = Duration::from_secs(status.st_mtime.max(0) as u64);
            let modified = UNIX_EPOCH.checked_add(age).unwrap_or(UNIX_EPOCH);
            listed.push(Listed::new(name, bytes, modified));
        }
        Ok(listed)
    }
}

impl Partial<'_> {
    pub(super) fn rename(self, name: &str) -> io::Result<()> {
        Ok(fs::renameat(&self.dir.0, &self.name, &self.dir.0, name)?)
    }

    /// Fails with `AlreadyExists` if the name is taken.
    pub(super) fn rename_exclusive(self, name: &str) -> io::Result<()> {
        let dir = &self.dir.0;
        Ok(match fs::renameat_with(dir, &self.name, dir, name, RenameFlags::NOREPLACE) {
            // NFS has no such rename.
            Err(Errno::INVAL | Errno::NOSYS) => {
                fs::linkat(dir, &self.name, dir, name, AtFlags::empty())
            }
            outcome => outcome,
        }?)
    }
}

impl Drop for Partial<'_> {
    fn drop(&mut self) {
        // This fails harmlessly after a rename. Garbage collection deletes any file that is left.
        let _ = self.dir.remove(&self.name);
    }
}

pub(super) fn if_there<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    unless(ErrorKind::NotFound, outcome)
}

pub(super) fn if_absent<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    unless(ErrorKind::AlreadyExists, outcome)
}

fn unless<T>(harmless: ErrorKind, outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == harmless => Ok(None),
        outcome => outcome.map(Some),
    }
}
