//! Reading a remote without writing to it, beside a writer that may be merging and pruning.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::{Fetched, PageKey, Replay, Slot};
use eeva_objects::Retry;
use parking_lot::Mutex;

use crate::{
    Error, Point, Result, S3Options, blocking,
    error::refused,
    link::Link,
    log::{
        fence::{Owner, no_store},
        history::{History, MAX_ATTEMPTS, with_history},
    },
    options::Tuning,
    pages::Pages,
};

/// Whether a place is a store's remote, and not something else such as a place for backups.
pub async fn holds_store(location: &str, s3: &S3Options) -> Result<bool> {
    Ok(!connect(location, s3).await?.list_epochs().await?.is_empty())
}

pub(crate) async fn connect(location: &str, s3: &S3Options) -> Result<Link> {
    let (location, s3) = (location.to_owned(), s3.clone());
    let objects = blocking(move || eeva_objects::open(&location, &s3, Retry::Never)).await?;
    Ok(Link::new(objects, Tuning::default()))
}

/// The state at one commit, and the way to its pages.
pub(crate) struct Visit {
    pub(crate) link: Link,
    owner: Owner,
    pub(crate) history: History,
    pub(crate) replay: Arc<Replay>,
    pub(crate) unix_millis: u64,
    pub(crate) pages: Pages,
}

impl Visit {
    pub(crate) async fn begin(link: Link, point: Point) -> Result<Self> {
        let Some(owner) = Owner::open(&link).await? else {
            return Err(no_store(&link).await);
        };
        let replay = async |history: History| {
            history.require_arrived()?;
            history.replay(&link, point, 0).await.map(|replayed| (history, replayed))
        };
        let (history, (replay, unix_millis)) = with_history(&link, replay).await?;
        let pages = Pages::new(link.clone(), owner.identity.page_size, history.packs().collect());
        Ok(Self { link, owner, history, replay: replay.into(), unix_millis, pages })
    }

    /// Reads the history again, and returns whether the writer has published a root meanwhile.
    pub(crate) async fn catch_up(&mut self) -> Result<bool> {
        let history = with_history(&self.link, async |history| Ok(history)).await;
        // Pages are not damaged if the whole store has gone.
        self.owner.read_again(&self.link).await?;
        let history = history?;
        let has_moved = history.status.root != self.history.status.root;
        *self.pages.book.lock() = history.packs().collect();
        self.history = history;
        Ok(has_moved)
    }

    /// Those of `pages` that are not lost, in slot order.
    pub(crate) async fn read(&mut self, mut pages: Vec<PageKey>) -> Result<Vec<(Slot, Bytes)>> {
        let (found, failure) = (Mutex::new(Vec::new()), Mutex::new(None));
        let sink = |slot, fetched| match fetched {
            Fetched::Page(page) => found.lock().push((slot, page)),
            Fetched::Unavailable(cause) => *failure.lock() = Some(Error::Storage(cause)),
            _ => {}
        };
        // A pack that is gone may have been merged, so it is no damage until the history has stood still.
        let mut is_stuck = false;
        for _ in 0..MAX_ATTEMPTS {
            let (before, was_stuck) = (pages.len(), is_stuck);
            pages = match was_stuck {
                true => self.pages.read(pages, &sink).await,
                false => self.pages.try_read(pages, &sink).await,
            };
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
        if !pages.is_empty() && self.history.root.maps[0].version > version.0 {
            return refused(format!(
                "version {version} was pruned while it was being read; raise the server's --retain"
            ));
        }
        let mut found = found.into_inner();
        found.sort_unstable_by_key(|(slot, _)| *slot);
        Ok(found)
    }
}
