//! Objects as files. All but `create` need no more of a file system than renames.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    ops::Range,
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use async_trait::async_trait;
use bytes::Bytes;
use eeva_disk::OsDisk;
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{Listed, Objects};
use crate::{Error, Result};

pub(super) const PARTIAL_PREFIX: &str = ".partial-";

pub(super) struct Folder {
    top: PathBuf,
    /// The folders in which objects were created. One that is missing was deleted or unmounted, and
    /// must not be made anew.
    in_use: Mutex<HashSet<String>>,
}

impl Folder {
    pub(super) fn new(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|error| Error::Lasting(error.to_string()))?;
        match path.ancestors().find(|ancestor| ancestor.exists()) {
            Some(file) if !file.is_dir() => {
                Err(Error::Refused(format!("{} is not a folder", file.display())))
            }
            _ => Ok(Self { top: path, in_use: Mutex::default() }),
        }
    }

    /// An object is not called missing when all that was written here is, as after an unmount.
    async fn read(
        &self,
        name: &str,
        read: impl FnOnce(&Path) -> io::Result<Bytes> + Send + 'static,
    ) -> Result<Option<Bytes>> {
        let in_use: Vec<_> = self.in_use.lock().iter().map(|inner| self.top.join(inner)).collect();
        let is_gone = move || !in_use.is_empty() && !in_use.iter().any(|inner| inner.exists());
        let read = move |path: &Path| match if_there(read(path))? {
            None if is_gone() => Err(io::Error::other("the whole folder is gone or empty")),
            found => Ok(found),
        };
        self.at("read", name, read).await
    }

    /// `action` completes "cannot ...".
    async fn at<T: Send + 'static>(
        &self,
        action: &str,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.top.join(name);
        let job = tokio::task::spawn_blocking(move || {
            work(&path).map_err(|error| format!("{}: {error}", path.display()))
        });
        let outcome = job.await.unwrap_or_else(|error| Err(format!("{name}: {error}")));
        outcome.map_err(|cause| Error::Lasting(format!("cannot {action} {cause}")))
    }
}

#[async_trait]
impl Objects for Folder {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.read(name, |path| fs::read(path).map(Bytes::from)).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let read = move |path: &Path| {
            let (mut file, mut bytes) = (File::open(path)?, Vec::new());
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end - range.start).read_to_end(&mut bytes)?;
            Ok(Bytes::from(bytes))
        };
        self.read(name, read).await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = move |path: &Path| {
            let folder = path.parent().unwrap_or(path);
            // Only the top folder is private, so that one change of mode can open it to a group.
            if_absent(fs::create_dir(folder))?;
            write_aside(folder, &bytes)?.persist(path)?;
            sync_folder(folder)
        };
        self.at("write", name, put).await?;
        // Whoever made the inner folder may not have lived to sync its name.
        self.at("sync", "", sync_folder).await
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        let inner = name.rsplit_once('/').map_or("", |(inner, _)| inner);
        let (is_first, is_new) = {
            let in_use = self.in_use.lock();
            (in_use.is_empty(), !in_use.contains(inner))
        };
        let top = self.top.clone();
        let create = move |path: &Path| {
            let folder = path.parent().unwrap_or(path);
            if is_first {
                OsDisk::create_directory(&top)?;
            }
            if is_new {
                if_absent(fs::create_dir(folder))?;
                sync_folder(&top)?;
            }
            let created = write_aside(folder, &bytes)?.persist_noclobber(path);
            let created = if_absent(created.map_err(|failure| failure.error))?;
            // Also if the name is taken, since whoever took it may have failed to sync it.
            sync_folder(folder).map(|()| created.is_some())
        };
        self.at("write", name, create)
            .await
            .inspect(|_| _ = self.in_use.lock().insert(inner.into()))
    }

    async fn put_if_absent(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = move |path: &Path| {
            let folder = path.parent().unwrap_or(path);
            OsDisk::create_directory(folder)?;
            if let Some(mut file) = if_absent(File::create_new(path))? {
                file.write_all(&bytes)?;
                file.sync_all()?;
            }
            sync_folder(folder)
        };
        self.at("write", name, put).await
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let list = |path: &Path| {
            let mut listed = Vec::new();
            for entry in if_there(fs::read_dir(path))?.into_iter().flatten() {
                let entry = entry?;
                // A link is followed where it can be, and a stray one is no reason to fail.
                if let Some(file) =
                    if_there(fs::metadata(entry.path()).or_else(|_| entry.metadata()))?
                {
                    let name = entry.file_name().to_string_lossy().into_owned();
                    let bytes = if file.is_file() { file.len() } else { 0 };
                    listed.push(Listed {
                        name,
                        bytes,
                        modified: file.modified().unwrap_or(UNIX_EPOCH),
                    });
                }
            }
            Ok(listed)
        };
        self.at("list", folder, list).await
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        let delete = move |path: &Path| {
            names
                .iter()
                .try_for_each(|name| if_there(fs::remove_file(path.join(name))).map(drop))?;
            if names.is_empty() { Ok(()) } else { sync_folder(path) }
        };
        self.at("delete from", folder, delete).await
    }
}

/// Makes the bytes durable under a name that nobody reads.
fn write_aside(folder: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    let mut file = builder.prefix(PARTIAL_PREFIX).make_in(folder, |path| File::create_new(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all().map(|()| file)
}

fn if_there<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    unless(ErrorKind::NotFound, outcome)
}

fn if_absent<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    unless(ErrorKind::AlreadyExists, outcome)
}

fn unless<T>(harmless: ErrorKind, outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == harmless => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Some network file systems have no such call, and need none.
fn sync_folder(path: &Path) -> io::Result<()> {
    unless(ErrorKind::InvalidInput, File::open(path)?.sync_all()).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_folder_that_was_emptied_or_unmounted_takes_no_more_objects() {
        let top = tempfile::tempdir().unwrap();
        let folder = Folder::new(top.path()).unwrap();
        assert!(folder.create("log/1", Bytes::new()).await.unwrap());
        fs::remove_dir_all(top.path().join("log")).unwrap();
        assert!(folder.create("log/2", Bytes::new()).await.is_err());
        assert!(folder.get("log/1").await.is_err());
        fs::remove_dir(top.path()).unwrap();
        assert!(folder.create("packs/1", Bytes::new()).await.is_err());
    }
}
