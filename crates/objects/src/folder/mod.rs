//! Objects as files in a local or mounted folder.
//!
//! - **Consistency.** An object is written to a temporary file, synced and renamed, and then its
//!   folder is synced. `create` needs an exclusive rename or hard links; other requests do not.
//! - **Retries.** None here. The only transient error is a folder that was unmounted or replaced.
//! - **Crashes.** A crash may leave a temporary file, which listings mark as
//!   [partial](crate::Listed::is_partial). Only `put_if_absent` can leave half an object.

mod dir;
mod root;

use std::{
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    path::Path,
    sync::Arc,
    time::SystemTime,
};

use async_trait::async_trait;
use bytes::Bytes;
use dir::{Dir, if_absent, if_there};
use parking_lot::Mutex;
use root::{Access, Displaced, RootFolder};

use crate::{Cursor, Error, ListedPage, Objects, Result};

pub(super) struct Folder {
    root: Arc<RootFolder>,
    /// When the last object was created, by the file system's clock.
    last_time: Mutex<Option<SystemTime>>,
}

impl Folder {
    pub(super) fn new(path: &Path) -> Result<Self> {
        let path =
            std::path::absolute(path).map_err(|error| Error::Permanent(error.to_string()))?;
        match path.ancestors().find(|ancestor| ancestor.exists()) {
            Some(file) if !file.is_dir() => {
                Err(Error::Refused(format!("{} is not a folder", file.display())))
            }
            _ => Ok(Self { root: Arc::new(RootFolder::new(path)), last_time: Mutex::default() }),
        }
    }

    /// Runs `work` on a blocking thread. `action` is the verb for error messages.
    async fn run<T: Send + 'static>(
        &self,
        action: &str,
        name: &str,
        work: impl FnOnce(&RootFolder) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let root = self.root.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&root)).await;
        outcome.unwrap_or_else(|error| Err(io::Error::other(error))).map_err(|error| {
            let path = self.root.path.join(name);
            let message = format!("cannot {action} {}: {error}", path.display());
            let is_displaced = error.get_ref().is_some_and(|cause| cause.is::<Displaced>());
            if is_displaced { Error::Transient(message) } else { Error::Permanent(message) }
        })
    }

    /// Calls `work` with the object's folder and file name. `None` if the folder does not exist.
    async fn with_object<T: Send + 'static>(
        &self,
        name: &str,
        access: Access,
        work: impl FnOnce(&Dir, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        let action = if access == Access::Read { "read" } else { "write" };
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        let folder = folder.to_owned();
        let file = file.to_owned();
        let work =
            move |root: &RootFolder| root.with_folder(&folder, access, |dir| work(dir, &file));
        self.run(action, name, work).await
    }
}

#[async_trait]
impl Objects for Folder {
    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let read = move |dir: &Dir, name: &str| {
            let Some(mut file) = if_there(dir.open_file(name))? else { return Ok(None) };
            let length = range.end.min(file.metadata()?.len()).saturating_sub(range.start);
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(length as usize)?;
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end - range.start).read_to_end(&mut bytes)?;
            Ok(Some(Bytes::from(bytes)))
        };
        Ok(self.with_object(name, Access::Read, read).await?.flatten())
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = move |dir: &Dir, name: &str| {
            dir.write_partial(&bytes)?.rename(name)?;
            dir.sync()
        };
        self.with_object(name, Access::Write, put).await.map(drop)
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        let create = move |dir: &Dir, name: &str| {
            let partial = dir.write_partial(&bytes)?;
            let written = partial.written;
            let created = if_absent(partial.rename_exclusive(name))?;
            // Also if the name is taken, since its creator may have crashed before syncing the folder.
            dir.sync()?;
            Ok(created.map(|()| written))
        };
        let written = self.with_object(name, Access::Write, create).await?.flatten();
        if written.is_some() {
            *self.last_time.lock() = written;
        }
        Ok(written.is_some())
    }

    async fn put_if_absent(&self, name: &str, bytes: Bytes) -> Result<()> {
        let put = move |dir: &Dir, name: &str| {
            if_absent(dir.write_new(name, &bytes))?;
            dir.sync()
        };
        self.with_object(name, Access::Write, put).await.map(drop)
    }

    async fn list_page(&self, folder: &str, from: Cursor) -> Result<ListedPage> {
        let (Cursor::After(after) | Cursor::Token(after)) = from;
        let name = folder.to_owned();
        let list =
            move |root: &RootFolder| root.with_folder(&name, Access::Read, |dir| dir.list(&after));
        let entries = self.run("list", folder, list).await?.unwrap_or_default();
        Ok(ListedPage { entries, next: None })
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let delete = move |dir: &Dir| {
            for name in &names {
                if_there(dir.remove(name))?;
            }
            dir.sync()
        };
        let name = folder.to_owned();
        let delete = move |root: &RootFolder| root.with_folder(&name, Access::Delete, delete);
        self.run("delete from", folder, delete).await.map(drop)
    }

    async fn identify_by(&self, name: &str) -> Result<()> {
        let id_file = name.to_owned();
        self.run("read", name, move |root| root.identify_by(&id_file)).await
    }

    fn is_bucket(&self) -> bool {
        false
    }

    fn last_time(&self) -> Option<SystemTime> {
        *self.last_time.lock()
    }
}

#[cfg(test)]
mod tests;
