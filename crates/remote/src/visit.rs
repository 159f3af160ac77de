//! Reading a remote without writing to it, beside a writer that may be merging and pruning.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::home::{Fetched, PageKey, Replay, Slot};
use eeva_objects::Retry;
use parking_lot::Mutex;

use crate::{
    Error, Point, Result, S3Options, blocking,
    error::refused,
    format::names,
    link::Link,
    log::{
        fence::{Owner, require_empty},
        history::History,
    },
    options::Tuning,
    pages::Pages,
};

/// How often a reader starts again because the writer has overtaken it.
const MAX_ATTEMPTS: usize = 20;

/// Whether a place is a store's remote, and not something else such as a place for backups.
pub async fn holds_store(location: &str, s3: &S3Options) -> Result<bool> {
    Ok(!connect(location, s3).await?.list_numbers(names::WRITERS).await?.is_empty())
}

pub(crate) async fn connect(location: &str, s3: &S3Options) -> Result<Link> {
    let (location, s3) = (location.to_owned(), s3.clone());
    let objects = blocking(move || eeva_objects::open(&location, &s3, Retry::Never)).await?;
    Ok(Link::new(objects, Tuning::default()))
}

/// The state at one commit, and the way to its pages.
pub(crate) struct Visit {
    pub(crate) link: Link,
    pub(crate) history: History,
    pub(crate) replay: Arc<Replay>,
    pub(crate) unix_millis: u64,
    pub(crate) pages: Pages,
}

impl Visit {
    pub(crate) async fn begin(link: Link, point: Point) -> Result<Self> {
        let Some(owner) = Owner::read(&link, &link.list_numbers(names::WRITERS).await?).await?
        else {
            if let Err(damage @ Error::Damaged(_)) = require_empty(&link).await {
                return Err(damage);
            }
            return refused("it holds no store; give the same place as to `eeva serve --remote`");
        };
        let replay = async |history: History| {
            if history.root.moving().is_some() {
                return refused("a local store is moving there, and has not arrived yet");
            }
            history.replay(&link, point, 0).await.map(|replayed| (history, replayed))
        };
        let (history, (replay, unix_millis)) = with_history(&link, replay).await?;
        let pages = Pages::new(link.clone(), owner.identity.page_size, history.packs().collect());
        Ok(Self { link, history, replay: replay.into(), unix_millis, pages })
    }

    /// Reads the history again, and returns whether the writer has published a root meanwhile.
    pub(crate) async fn catch_up(&mut self) -> Result<bool> {
        let history = with_history(&self.link, async |history| Ok(history)).await?;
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
        for _ in 0..MAX_ATTEMPTS {
            let before = pages.len();
            pages = self.pages.read(pages, &sink).await;
            failure.lock().take().map_or(Ok(()), Err)?;
            if pages.is_empty() || !(self.catch_up().await? || pages.len() < before) {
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

/// What looks like damage may be the writer's pruning, so it counts only if the log has stood still.
async fn with_history<T>(link: &Link, work: impl AsyncFn(History) -> Result<T>) -> Result<T> {
    let (mut numbers, mut attempts) = (link.list_numbers(names::LOG).await?, 1);
    loop {
        let mut is_suspect = false;
        let outcome = match History::read(link, &numbers).await {
            Ok(Some(history)) => {
                is_suspect = !(history.lost.is_empty() && history.mended.is_empty());
                work(history).await
            }
            Ok(None) => refused("its first server has not finished starting"),
            Err(error) => Err(error),
        };
        if !(is_suspect || matches!(outcome, Err(Error::Damaged(_)))) || attempts == MAX_ATTEMPTS {
            return outcome;
        }
        let before = std::mem::replace(&mut numbers, link.list_numbers(names::LOG).await?);
        if numbers == before {
            return outcome;
        }
        attempts += 1;
    }
}
