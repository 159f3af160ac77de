//! Opening, syncing and closing a volume.

use std::{sync::Arc, time::Duration};

use eeva_client::{Client, Snapshot, Table};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    background,
    shared::{Shared, WhenFull},
    state::State,
};
use crate::{
    Errno, Error, FileResult,
    storage::{Claim, SnapshotReader, Storage},
    tree::Tree,
};

/// With one more write, this fits a message, and the space that a full store keeps for removals.
const MAX_DIRTY_BYTES: u64 = 6 << 20;
/// A remote never fills up, and its commits take longer.
const MAX_DIRTY_BYTES_WITH_REMOTE: u64 = 32 << 20;
/// On a full store, mapped pages and changes of attributes are kept up to this.
const MAX_KEPT_BYTES: u64 = 64 << 20;
/// Half of the server's limit is left for the last call before a commit, which may write 1 MiB.
const MIN_COMMIT_LIMIT_MIB: u64 = 4;
/// Files whose numbers differ by a multiple of this share a lock.
const FILE_LOCKS: usize = 256;
/// For the last calls to the server, on which no data depends.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// How a volume is opened.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Fences a mount that holds the lease, instead of failing with [`Error::Mounted`].
    pub takes_over: bool,
    /// How long a call waits for the server before it fails with `EIO`. 60 s by default.
    pub timeout: Duration,
    /// Lowers the amount of uncommitted data at which calls wait.
    pub max_dirty_bytes: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self { takes_over: false, timeout: Duration::from_secs(60), max_dirty_bytes: None }
    }
}

/// An open volume, for use within a tokio runtime. Its calls name files by inode, as FUSE does.
///
/// Dropping it without [`close`](Self::close) is like a crash.
pub struct Volume {
    pub(super) shared: Arc<Shared>,
    /// Held by a call that changes a file's pages, since it may have to read them first.
    file_locks: Box<[tokio::sync::Mutex<()>]>,
    background: AbortOnDropHandle<()>,
}

impl Volume {
    /// Opens the volume of this name for writing, and creates it if there is none. The client must
    /// not prefer replicas.
    pub async fn open(client: &Client, name: &str, options: Options) -> Result<Self, Error> {
        if client.info().max_commit_bytes < MIN_COMMIT_LIMIT_MIB << 20 {
            return Err(Error::CommitLimit(MIN_COMMIT_LIMIT_MIB));
        }
        let (claim, tree) = Claim::acquire(client, name, options.takes_over).await?;
        let orphans = tree.orphans();
        let volume = Self::start(Storage::Writable(claim), tree, options);
        for inode in orphans {
            volume.remove_if_unreachable(inode).await;
        }
        Ok(volume)
    }

    /// Opens a volume's table as a snapshot shows it. All that the snapshot shows must be durable.
    pub async fn open_read_only(
        client: &Client,
        snapshot: Snapshot,
        table: &Table,
        options: Options,
    ) -> Result<Self, Error> {
        let (reader, tree) = SnapshotReader::open(client, snapshot, table).await?;
        Ok(Self::start(Storage::ReadOnly(reader), tree, options))
    }

    fn start(storage: Storage, tree: Tree, options: Options) -> Self {
        let info = storage.client().info();
        let usual = if info.epoch > 0 { MAX_DIRTY_BYTES_WITH_REMOTE } else { MAX_DIRTY_BYTES };
        let most = usual.min(info.max_commit_bytes / 2);
        let shared = Arc::new(Shared {
            storage,
            state: Mutex::new(State::new(tree, info.page_size)),
            page_size: info.page_size,
            max_dirty_bytes: options.max_dirty_bytes.map_or(most, |bytes| bytes.clamp(1, most))
                as usize,
            max_kept_bytes: MAX_KEPT_BYTES.min(info.max_commit_bytes / 2) as usize,
            timeout: options.timeout,
            commit_due: Notify::new(),
            progress: Notify::new(),
        });
        Self {
            background: AbortOnDropHandle::new(tokio::spawn(background::run(shared.clone()))),
            file_locks: (0..FILE_LOCKS).map(|_| Default::default()).collect(),
            shared,
        }
    }

    /// The unit in which files take space.
    pub fn page_size(&self) -> usize {
        self.shared.page_size
    }

    /// Whether every change fails with `EROFS`.
    pub fn is_read_only(&self) -> bool {
        matches!(self.shared.storage, Storage::ReadOnly(_))
    }

    /// Makes every earlier change to any file durable. After `ENOSPC` or a timeout, the changes are
    /// still kept, and a later call may succeed.
    pub async fn sync(&self) -> FileResult<()> {
        self.shared.sync().await
    }

    /// Refuses further changes, and makes the earlier ones durable.
    pub async fn close(&self) -> Result<(), Error> {
        self.shared.state.lock().is_closed = true;
        let synced = self.sync().await;
        self.background.abort();
        if synced.is_err() {
            return Err(self.why_unsaved());
        }
        if let Storage::Writable(claim) = &self.shared.storage {
            let noted = timeout(RELEASE_TIMEOUT, claim.note_unmount()).await;
            claim.drop_lease();
            if let Ok(Err(Error::LostCommits)) = noted {
                return Err(Error::LostCommits);
            }
        }
        self.shared.storage.client().with_timeout(RELEASE_TIMEOUT).flush().await;
        Ok(())
    }

    /// Waits until every call fails, and returns why.
    pub async fn failed(&self) -> Error {
        self.shared.failed().await
    }

    /// The inodes that have been looked up and not forgotten.
    pub(crate) fn referenced_inodes(&self) -> Vec<u64> {
        self.shared.state.lock().tree.referenced()
    }

    pub(super) async fn lock_file(
        &self,
        inode: u64,
    ) -> FileResult<tokio::sync::MutexGuard<'_, ()>> {
        let lock = &self.file_locks[inode as usize % FILE_LOCKS];
        timeout(self.shared.timeout, lock.lock()).await.map_err(|_| Errno::IO)
    }

    /// If this fails, the inode stays an orphan until the next mount.
    pub(super) async fn remove_if_unreachable(&self, inode: u64) {
        let _ = self
            .shared
            .change(WhenFull::KeepRemoval, |state| state.remove_if_unreachable(inode))
            .await;
    }

    fn why_unsaved(&self) -> Error {
        let state = self.shared.state.lock();
        let timed_out = eeva_client::Error::DeadlineExceeded(self.shared.timeout).into();
        let unsaved = |cause: &Error| Error::Unsaved(cause.to_string());
        match &state.failure {
            Some(cause) if state.commits.changed <= state.commits.durable => cause.clone(),
            Some(cause) => unsaved(cause),
            None => unsaved(state.commits.error.as_ref().unwrap_or(&timed_out)),
        }
    }
}
