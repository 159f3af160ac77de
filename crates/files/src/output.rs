//! A file that is written under a temporary name, and renamed once it is complete.

use std::{
    fs::{self, File, Metadata, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{self, PathBuf},
};

use rustix::fs::OFlags;
use tempfile::TempPath;

use crate::{busy, check_name, in_use::lock_unused, sync_folder};

/// Where and how to write a file. By default only its owner can read it, and a path that exists
/// fails with [`ErrorKind::AlreadyExists`]. A pipe or a device is written to in place.
#[derive(Clone, Debug)]
#[must_use]
pub struct Output {
    path: PathBuf,
    may_replace: bool,
    mode: u32,
}

/// What is at the path.
enum Target {
    Nothing,
    File(Metadata),
    BlockDevice,
    Stream,
}

impl Output {
    /// Touches nothing yet.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), may_replace: false, mode: 0o600 }
    }

    /// Allows replacing a file, whose mode is kept. A file that is in use still fails, with
    /// [`ErrorKind::ResourceBusy`]. A symbolic link is followed.
    pub fn replace(self, may_replace: bool) -> Self {
        Self { may_replace, ..self }
    }

    /// Leaves the mode to the umask, for a file with nothing private in it.
    pub fn public(self) -> Self {
        Self { mode: 0o666, ..self }
    }

    /// Fails if [`create`](Self::create) would, so that a caller can find out before long work.
    pub fn check(&self) -> io::Result<()> {
        match self.inspect()? {
            Target::Nothing | Target::File(_) => self.create().map(drop),
            Target::BlockDevice | Target::Stream => Ok(()),
        }
    }

    /// Writes the whole file.
    pub fn write(&self, contents: &[u8]) -> io::Result<()> {
        let output = self.create()?;
        output.file().write_all(contents)?;
        output.finish()
    }

    /// Begins the file. The path stays as it is until [`OutputFile::finish`].
    pub fn create(&self) -> io::Result<OutputFile> {
        let (path, old) = match self.inspect()? {
            Target::Nothing => (path::absolute(&self.path)?, None),
            Target::File(old) => (fs::canonicalize(&self.path)?, Some(old)),
            // O_EXCL refuses a disk that is mounted.
            Target::BlockDevice => return self.open_in_place(OFlags::EXCL),
            Target::Stream => return self.open_in_place(OFlags::empty()),
        };
        let mut builder = tempfile::Builder::new();
        builder.prefix(".eeva-partial-").permissions(Permissions::from_mode(self.mode));
        let folder = path.parent().unwrap_or(&path);
        if !folder.is_dir() {
            return Err(io::Error::new(ErrorKind::NotFound, "there is no such folder"));
        }
        let folder_handle = File::open(folder)?;
        let (file, partial) = builder.tempfile_in(folder)?.into_parts();
        if let Some(old) = &old {
            lock_unused(&path)?;
            file.set_permissions(old.permissions())?;
        }
        Ok(OutputFile { file, rename: Some(Rename { partial, path, folder: folder_handle, old }) })
    }

    fn inspect(&self) -> io::Result<Target> {
        let found = match fs::metadata(&self.path) {
            Ok(found) if found.is_file() => Target::File(found),
            Ok(found) if found.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(found) if found.file_type().is_block_device() => Target::BlockDevice,
            Ok(_) => return Ok(Target::Stream),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if self.path.is_symlink() => {
                return Err(io::Error::other(
                    "it is a link to nothing; remove it, or name its target",
                ));
            }
            Err(_) => Target::Nothing,
        };
        check_name(&self.path)?;
        if !self.may_replace && !matches!(found, Target::Nothing) {
            return Err(io::Error::new(ErrorKind::AlreadyExists, "it exists"));
        }
        Ok(found)
    }

    fn open_in_place(&self, flags: OFlags) -> io::Result<OutputFile> {
        let file =
            File::options().write(true).custom_flags(flags.bits() as i32).open(&self.path)?;
        Ok(OutputFile { file, rename: None })
    }
}

/// A file that is being written. Dropping it unfinished leaves nothing behind.
#[derive(Debug)]
pub struct OutputFile {
    file: File,
    /// `None` for a pipe or a device.
    rename: Option<Rename>,
}

#[derive(Debug)]
struct Rename {
    partial: TempPath,
    path: PathBuf,
    folder: File,
    /// The file to replace, as it was at the start.
    old: Option<Metadata>,
}

impl OutputFile {
    /// Where the contents go.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes the file durable under its name. A file that has appeared there, changed or come into
    /// use since the start is left alone, and this fails.
    pub fn finish(self) -> io::Result<()> {
        let Some(Rename { partial, path, folder, old }) = self.rename else { return Ok(()) };
        self.file.sync_all()?;
        check_name(&path)?;
        match old {
            Some(old) if path.exists() => {
                let locked = lock_unused(&path)?;
                if fingerprint(&locked.metadata()?) != fingerprint(&old) {
                    return busy("another program has changed it meanwhile, so it is left alone");
                }
                partial.persist(&path)?;
            }
            _ => match partial.persist_noclobber(&path) {
                Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => {
                    return busy("another program has created it meanwhile, so it is left alone");
                }
                outcome => outcome?,
            },
        }
        sync_folder(&folder)
    }
}

fn fingerprint(file: &Metadata) -> (u64, u64, i64, i64) {
    (file.ino(), file.len(), file.mtime(), file.mtime_nsec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_appears_changes_or_is_opened_meanwhile_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out");
        let begin = || Output::new(&path).replace(true).create().unwrap();
        let refusal = |output: OutputFile| output.finish().unwrap_err().to_string();

        let output = begin();
        fs::write(&path, "theirs").unwrap();
        assert!(refusal(output).contains("created it meanwhile"));

        let output = begin();
        fs::write(&path, "theirs again").unwrap();
        assert!(refusal(output).contains("changed it meanwhile"));

        let output = begin();
        let _reader = File::open(&path).unwrap();
        assert!(refusal(output).contains("has it open"));

        assert_eq!(fs::read_to_string(&path).unwrap(), "theirs again");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    }

    #[test]
    fn a_new_file_is_private_and_a_replaced_one_keeps_its_mode_and_its_link() {
        let folder = tempfile::tempdir().unwrap();
        let [path, link] = ["out", "link"].map(|name| folder.path().join(name));
        let mode = || fs::metadata(&path).unwrap().mode() & 0o777;
        std::os::unix::fs::symlink(&path, &link).unwrap();
        assert!(Output::new(&link).check().unwrap_err().to_string().contains("link to nothing"));

        Output::new(&path).write(b"old").unwrap();
        assert_eq!(mode(), 0o600);
        fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
        assert_eq!(Output::new(&link).write(b"new").unwrap_err().kind(), ErrorKind::AlreadyExists);
        Output::new(&link).replace(true).write(b"new").unwrap();
        assert_eq!((mode(), fs::read(&path).unwrap()), (0o640, b"new".into()));
        assert!(link.is_symlink());
    }

    #[test]
    fn a_folder_that_refuses_fsync_is_no_failure() {
        let folder = File::open("/proc").unwrap();
        assert_eq!(folder.sync_all().unwrap_err().kind(), ErrorKind::InvalidInput);
        sync_folder(&folder).unwrap();
    }
}
