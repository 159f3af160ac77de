//! Read-only access to a remote, beside a writer that may be compacting and pruning.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::{Fetched, PageKey, Replay, Slot};
use eeva_objects::Retry;
use parking_lot::Mutex;

use crate::{
    Error, Point, Result, S3Options, blocking,
    error::refused,
    log::{History, MAX_ATTEMPTS, Owner, fence, with_history},
    object_client::ObjectClient,
    options::Tuning,
    pages::PageReader,
};

/// Whether a location is a store's remote, and not something else such as a backup repository.
pub async fn holds_store(location: &str, s3: &S3Options) -> Result<bool> {
    Ok(!connect(location, s3).await?.list_epochs().await?.is_empty())
}

pub(crate) async fn connect(location: &str, s3: &S3Options) -> Result<ObjectClient> {
    let location = location.to_owned();
    let s3 = s3.clone();
    let objects = blocking(move || eeva_objects::open(&location, &s3, Retry::Never)).await?;
    Ok(ObjectClient::new(objects, Tuning::default()))
}

/// The state at one commit, and a reader for its pages.
pub(crate) struct RemoteReader {
    pub(crate) client: ObjectClient,
    owner: Owner,
    pub(crate) history: History,
    pub(crate) replay: Arc<Replay>,
    pub(crate) unix_millis: u64,
    pub(crate) pages: PageReader,
}

impl RemoteReader {
    pub(crate) async fn begin(client: ObjectClient, point: Point) -> Result<Self> {
        let Some(owner) = Owner::open(&client).await? else {
            return Err(fence::no_store(&client).await);
        };
        let replay = async |history: History| {
            history.require_not_moving()?;
            history.replay(&client, point, 0).await.map(|replayed| (history, replayed))
        };
        let (history, (replay, unix_millis)) = with_history(&client, replay).await?;
        let pages =
            PageReader::new(client.clone(), owner.identity.page_size, history.pack_directory());
        Ok(Self { client, owner, history, replay: replay.into(), unix_millis, pages })
    }

    /// Rereads the history, and returns whether the writer has published a manifest meanwhile.
    pub(crate) async fn catch_up(&mut self) -> Result<bool> {
        let history = with_history(&self.client, async |history| Ok(history)).await;
        // If the whole store is gone, report that and not damage.
        self.owner.read_again(&self.client).await?;
        let history = history?;
        let has_moved = history.status.manifest != self.history.status.manifest;
        *self.pages.directory.lock() = history.pack_directory();
        self.history = history;
        Ok(has_moved)
    }

    /// Reads `pages` in slot order, and leaves out those that are lost.
    pub(crate) async fn read(&mut self, mut pages: Vec<PageKey>) -> Result<Vec<(Slot, Bytes)>> {
        let found = Mutex::new(Vec::new());
        let failure = Mutex::new(None);
        let sink = |slot, fetched| match fetched {
            Fetched::Page(page) => found.lock().push((slot, page)),
            Fetched::Unavailable(cause) => *failure.lock() = Some(Error::Storage(cause)),
            _ => {}
        };
        // A missing pack may have been compacted, so it is damage only if the manifest is unchanged.
        let mut is_stuck = false;
        for _ in 0..MAX_ATTEMPTS {
            let before = pages.len();
            let was_stuck = is_stuck;
            pages = self.pages.read(pages, &sink, was_stuck).await;
            failure.lock().take().map_or(Ok(()), Err)?;
            if pages.is_empty() {
                break;
            }
            is_stuck = !self.catch_up().await? && pages.len() == before;
            if is_stuck && was_stuck {
                break;
            }
        }
        let version = self.replay.version();
        if !pages.is_empty() && self.history.manifest.maps[0].version > version.0 {
            return refused(format!(
                "version {version} was pruned while it was being read; raise the server's --retain"
            ));
        }
        let mut found = found.into_inner();
        found.sort_unstable_by_key(|(slot, _)| *slot);
        Ok(found)
    }
}
