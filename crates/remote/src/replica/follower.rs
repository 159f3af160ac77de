//! Bringing a replica's store up to the end of the log.
//!
//! One writer numbers its commits without gaps. So a batch of the same run whose first commit is the
//! store's next may be applied, whatever was skipped. For anything else, the history is read anew.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::{
    Version,
    remote::{ReplicaApplier, Slot},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::watch::{Heard, Leader, Watch};
use crate::{
    Error, Point, Result, blocking,
    format::{Commit, Commits, Head, Root, Status},
    link::{Link, decode},
    log::{
        fence::Owner,
        history::{History, with_history},
        object::read_head,
    },
};

const HEADS_IN_FLIGHT: usize = 32;

pub(crate) struct Follower {
    pub(super) watch: Arc<Watch>,
    pub(super) mirror: ReplicaApplier,
    /// With the last epoch that is known to have been taken.
    pub(super) owner: Owner,
    /// Its tail lacks the batches that were skipped. The store is at its version, unless reading it
    /// anew has failed half way.
    pub(super) history: History,
    /// The last log object that was read.
    read_through: u64,
    /// The writer has said that the batches up to this one have no new commit.
    quiet_through: u64,
    /// How many idempotency keys the store remembers.
    keys: usize,
    own_address: Option<String>,
    /// Whether a cut or a drop was part of a state that was loaded whole.
    pub(super) has_shrunk: bool,
}

impl Follower {
    pub(crate) fn new(
        watch: Arc<Watch>,
        mirror: ReplicaApplier,
        owner: Owner,
        history: History,
        keys: usize,
        own_address: Option<String>,
        has_shrunk: bool,
    ) -> Self {
        let read_through = last_number(&history);
        Self {
            watch,
            mirror,
            owner,
            history,
            read_through,
            quiet_through: 0,
            keys,
            own_address,
            has_shrunk,
        }
    }

    /// The last log object that is known to exist.
    pub(super) fn known_through(&self) -> u64 {
        self.read_through.max(self.quiet_through)
    }

    fn is_at(&self, version: u64) -> bool {
        self.mirror.version().0 == version && self.history.status.version == version
    }

    pub(super) async fn heed(&mut self, Heard { notice, epoch, .. }: Heard) -> Result<()> {
        if self.is_at(notice.version) && epoch == self.history.last_epoch() {
            self.quiet_through = notice.number;
            return Ok(());
        }
        self.read_up_to(&self.watch.link.clone(), notice.number).await
    }

    /// Reaches the end of the log, and the latest root, as they were when it was called.
    pub(super) async fn survey(&mut self, link: &Link) -> Result<()> {
        let end = self.find_end(link).await?;
        self.reach(link, end).await
    }

    /// The same without the root, so that batches which the writer has called empty are not read.
    pub(super) async fn poll(&mut self, link: &Link) -> Result<()> {
        match self.find_end(link).await? {
            Some(end) if end == self.known_through() => Ok(()),
            end => self.reach(link, end).await,
        }
    }

    /// `None` if the log ends before the last object that is known. Asking for the next object would
    /// cost less than a listing, but that is also absent once it has been pruned.
    async fn find_end(&self, link: &Link) -> Result<Option<u64>> {
        Ok(link.list_log(self.known_through().saturating_sub(1)).await?.pop())
    }

    async fn reach(&mut self, link: &Link, end: Option<u64>) -> Result<()> {
        let Some(end) = end else { return self.read_anew(link).await };
        // Of a run of batches without commits, the last says it all.
        if end > self.read_through + 1
            && let Some((head, start)) = read_head(link, end).await?
            && head.status.is_some()
            && self.take(link, head, start).await?
        {
            return Ok(());
        }
        self.quiet_through = self.quiet_through.min(end.saturating_sub(1));
        self.read_up_to(link, end).await
    }

    async fn read_up_to(&mut self, link: &Link, end: u64) -> Result<()> {
        let numbers = stream::iter(self.known_through().saturating_add(1)..=end);
        let mut objects = numbers.map(|number| read_head(link, number)).buffered(HEADS_IN_FLIGHT);
        while let Some(object) = objects.try_next().await? {
            let is_taken = match object {
                Some((head, start)) => self.take(link, head, start).await?,
                None => false,
            };
            if !is_taken {
                drop(objects);
                self.read_anew(link).await?;
                return self.history.loss().map_or(Ok(()), |loss| Err(Error::Damaged(loss)));
            }
        }
        Ok(())
    }

    /// Returns false for a batch that is not known to come next.
    async fn take(&mut self, link: &Link, head: Head, start: Bytes) -> Result<bool> {
        let Some(status) = head.status else {
            self.note_epoch(link, head.epoch).await?;
            self.read_through = head.number;
            return Ok(true);
        };
        let before =
            head.commits.first().map_or(status.version, |first| first.version.wrapping_sub(1));
        let is_same_run =
            head.epoch == self.history.last_epoch() && status.term == self.history.status.term;
        if !(is_same_run && self.is_at(before)) {
            return Ok(false);
        }
        let mut root = None;
        if status.root != self.history.status.root {
            let Ok(found) = link.read_message::<Root>(status.root).await else {
                return Ok(false);
            };
            root = Some(found);
        }
        let (head, pages) = (Arc::new(head), &self.watch.pages);
        pages.keep_start(head.number, start);
        head.packs().for_each(|pack| pages.book.lock().add(pack));
        self.apply(head.commits.clone()).await?;
        self.read_through = head.number;
        self.history.tail.push(head);
        self.history.status = status;
        if let Some(root) = root {
            self.history.tail.drop_through(root.folded.min(self.read_through - 1));
            self.history.root = root;
            *pages.book.lock() = self.history.packs().collect();
        }
        self.confirm().await.map(|()| true)
    }

    pub(super) async fn read_anew(&mut self, link: &Link) -> Result<()> {
        let this = &*self;
        let catch_up =
            async |history: History| this.catch_up(link, &history).await.map(|it| (history, it));
        let (history, has_shrunk) = match with_history(link, &catch_up).await {
            // The listing of a folder is not of one moment, and this is final.
            Err(Error::Diverged(_)) => with_history(link, &catch_up).await,
            Err(error @ (Error::Refused(_) | Error::Damaged(_))) => {
                // An emptied or reused place is the better explanation.
                self.owner.read_again(link).await.and(Err(error))
            }
            outcome => outcome,
        }?;
        self.has_shrunk |= has_shrunk;
        self.adopt(history).await
    }

    /// Call once the store has [caught up](Self::catch_up) with it.
    pub(super) async fn adopt(&mut self, history: History) -> Result<()> {
        (self.read_through, self.quiet_through) = (last_number(&history), 0);
        self.history = history;
        self.confirm().await
    }

    /// Brings the book and the store to the end of `history`: by its commits while they are fewer
    /// bytes than its map, and else from that. Returns whether a state that has shrunk was loaded.
    pub(super) async fn catch_up(&self, link: &Link, history: &History) -> Result<bool> {
        let (version, root) = (self.mirror.version().0, &history.root);
        let known = self.history.status;
        if history.status.version < version || history.end_of_term(known.term) < Some(known.version)
        {
            return Err(history.loss().map_or(Error::Diverged(version), Error::Damaged));
        }
        // First, since this refuses what a later release has written.
        self.note_epoch(link, history.last_epoch()).await?;
        *self.watch.pages.book.lock() = history.packs().collect();
        let map = &root.maps[root.maps.len() - 1];
        let change_bytes: u64 =
            root.changes_after(version).iter().map(|it| it.part.raw_bytes).sum();
        let is_near = root.maps[0].version <= version
            && change_bytes
                <= map.parts.raw_bytes + root.keys.raw_bytes + link.tuning().change_bytes;
        if is_near || map.version <= version {
            match self.apply_changes(link, history).await {
                Err(Error::Damaged(_)) if map.version > self.mirror.version().0 => {}
                outcome => return outcome.map(|()| false),
            }
        }
        let ((replay, _), mirror) =
            (history.replay(link, Point::Latest, self.keys).await?, self.mirror.clone());
        let has_shrunk = replay.has_shrunk();
        blocking(move || mirror.leap(replay)).await?;
        tracing::info!(from = version, to = history.status.version, "caught up from the map");
        Ok(has_shrunk)
    }

    async fn apply_changes(&self, link: &Link, history: &History) -> Result<()> {
        let changes = history.root.changes_after(self.mirror.version().0);
        let mut parts =
            link.read_parts(changes.iter().flat_map(|it| it.part.ids.clone()).collect());
        while let Some(part) = parts.try_next().await? {
            self.apply(blocking(move || decode::<Commits>(part)).await?.commits).await?;
        }
        let tail = history.tail.batches().iter().flat_map(|head| &head.commits);
        self.apply(tail.cloned().collect()).await
    }

    /// Passes over those that the store has.
    async fn apply(&self, mut commits: Vec<Commit>) -> Result<()> {
        let (version, mirror) = (self.mirror.version().0, self.mirror.clone());
        commits.retain(|commit| commit.version > version);
        let apply =
            move || mirror.apply(commits.iter().map(|it| (Version(it.version), &it.changes[..])));
        Ok(blocking(apply).await?)
    }

    async fn confirm(&self) -> Result<()> {
        let Status { term, next_slot, keys_forgotten_through, .. } = self.history.status;
        let mirror = self.mirror.clone();
        self.watch.note_history(&self.history);
        Ok(blocking(move || mirror.confirm(term, Slot(next_slot), Version(keys_forgotten_through)))
            .await?)
    }

    async fn note_epoch(&self, link: &Link, epoch: u64) -> Result<()> {
        if epoch > self.watch.leader.borrow().epoch {
            let leader = Leader::read(link, epoch, self.own_address.as_deref()).await?;
            tracing::info!(epoch, writer = leader.contact.address, "the store has a new writer");
            self.watch.leader.send_replace(leader);
        }
        Ok(())
    }
}

fn last_number(history: &History) -> u64 {
    history.tail.batches().last().map_or(0, |head| head.number)
}
