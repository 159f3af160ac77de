//! The table as of one commit.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_client::{
    Access, Begun, Error as ServerError, Lookup, Table, Version,
    blocking::{Lease, Snapshot},
};

use crate::{
    error::{Error, Result},
    keeper::Kept,
    read_ahead::{ReadAhead, Source, Span},
    recent::{Look, Recent, showing},
    server::Server,
};

/// These serve the rest of a server page that holds several of SQLite's, whatever the cache does.
const LAST_FETCHED_PAGES: usize = 32;

pub(crate) struct View {
    server: Server,
    kept: Arc<Kept>,
    table: Table,
    /// Stands in for the latest state.
    named: Option<Arc<Snapshot>>,
    /// Only with `max_staleness`.
    recent: Option<Arc<Recent>>,
    /// The version of the last snapshot that it has had.
    checked_at: Version,
    /// The run of the server in which `table` is known to be right.
    run_id: u64,
    /// The table has moved on, but the transaction's other databases keep this one where it is.
    is_held_back: bool,
    /// Whether a transaction has seen `table`, so that none may see an older one.
    was_read: bool,
    /// Open during a transaction. It shows `table`, unless it is unconfirmed.
    snapshot: Option<Arc<Snapshot>>,
    /// The snapshot came with a commit, and a writer without the lease may have slipped in before it.
    is_unconfirmed: bool,
    /// The transaction began without asking the server.
    is_borrowed: bool,
    /// Every transaction starts by reading this page.
    first_page: Option<Bytes>,
    last_fetched: VecDeque<(u64, Bytes)>,
    read_ahead: ReadAhead,
}

/// The first table that was looked up.
pub(crate) fn first_look(begun: Begun<Snapshot>) -> Option<Look> {
    let Begun { snapshot, tables, run_id, .. } = begun;
    Some(Look { snapshot: Arc::new(snapshot), table: tables.into_iter().next()??, run_id })
}

impl View {
    /// With `is_named`, it stays at that snapshot for good.
    pub fn open(
        server: Server,
        kept: Arc<Kept>,
        look: Look,
        is_named: bool,
        recent: Option<Arc<Recent>>,
    ) -> Result<Self> {
        let mut view = Self {
            named: is_named.then(|| look.snapshot.clone()),
            server,
            kept,
            table: look.table,
            recent,
            checked_at: look.snapshot.version(),
            run_id: look.run_id,
            is_held_back: false,
            was_read: false,
            snapshot: Some(look.snapshot),
            is_unconfirmed: false,
            is_borrowed: false,
            first_page: None,
            last_fetched: VecDeque::new(),
            read_ahead: ReadAhead::default(),
        };
        // SQLite reads the header before it takes any lock.
        if view.table.page_count > 0 {
            view.page(0)?;
        }
        view.end();
        Ok(view)
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn page_size(&self) -> usize {
        self.server.client.page_size()
    }

    /// The store's version in the latest snapshot that it has had.
    pub fn version(&self) -> Version {
        self.checked_at
    }

    pub fn is_of_named_snapshot(&self) -> bool {
        self.named.is_some()
    }

    pub fn is_held_back(&self) -> bool {
        self.is_held_back
    }

    /// Moves to the latest commit at which `others`, the views of this server that the transaction
    /// has already read, are still right. Tells whether the table may have changed.
    pub fn begin(&mut self, others: &mut [&mut Self]) -> Result<bool> {
        let (mut look, shows_all) = self.latest(others)?;
        let latest_version = look.table.version;
        if shows_all {
            others.iter_mut().for_each(|other| other.hold(Some(look.snapshot.clone())));
        } else if let Some(earlier) = self.as_seen_beside(others)? {
            look = earlier;
        }
        let is_held_back = look.table.version != latest_version;
        let has_changed = self.adopt(look);
        self.is_held_back = is_held_back;
        Ok(has_changed)
    }

    /// Like [`begin`](Self::begin) for a view that is alone, with no round trip if staleness allows.
    pub fn begin_recent(&mut self) -> Result<bool> {
        let is_usable = |look: &Look| {
            look.table.name == self.table.name && look.snapshot.version() >= self.checked_at
        };
        let Some(look) = self.recent.as_ref().and_then(|recent| recent.get()).filter(is_usable)
        else {
            return self.begin(&mut []);
        };
        let has_changed = self.adopt(look);
        self.is_borrowed = true;
        Ok(has_changed)
    }

    /// Call before writing. A commit's condition is a version, and a transaction that began without asking
    /// may have read from a server whose files have since been replaced by a copy with the same version.
    pub fn require_same_run(&mut self) -> Result<()> {
        if self.is_borrowed && self.latest(&[])?.0.run_id != self.run_id {
            return Err(Error::Overtaken);
        }
        self.is_borrowed = false;
        Ok(())
    }

    /// Like [`begin`](Self::begin) for a view that is alone. Also claims the lease, and tells whether it
    /// has that.
    pub fn begin_claiming(&mut self, lease: &Lease) -> Result<(bool, bool)> {
        let begun = lease.begin(Duration::ZERO, &[self.lookup()])?;
        let holds_lease = begun.holds_lease;
        let look = self.own(first_look(begun))?;
        Ok((self.adopt(look), holds_lease))
    }

    /// For when the table turns out to have moved on. A retry must not be given the same snapshot.
    pub fn distrust_recent(&self) {
        self.recent.iter().for_each(|recent| recent.discard());
    }

    fn adopt(&mut self, Look { snapshot, table, run_id }: Look) -> bool {
        // The server may have started from a copy of its files, where versions mean other things.
        let has_changed = run_id != self.run_id || table != self.table;
        if has_changed {
            (self.table, self.run_id, self.first_page) = (table, run_id, None);
            self.last_fetched.clear();
        }
        (self.is_held_back, self.is_borrowed, self.was_read) = (false, false, true);
        self.hold(Some(snapshot));
        has_changed
    }

    /// The table in the snapshot that `others` read. `None` if it is older there than this connection
    /// has already seen it, as after a commit of its own under an open cursor.
    fn as_seen_beside(&self, others: &mut [&mut Self]) -> Result<Option<Look>> {
        others.iter_mut().try_for_each(|other| other.confirm())?;
        let held = others.iter().filter_map(|other| Some((other.snapshot.clone()?, other.run_id)));
        let newest = held.max_by_key(|(snapshot, _)| snapshot.version());
        let (snapshot, run_id) = newest.ok_or(Error::SnapshotLost)?;
        match self.look_within(snapshot, run_id) {
            Err(Error::Moved) => Ok(None),
            Err(Error::Server(ServerError::SnapshotExpired(_))) => Err(Error::SnapshotLost),
            look => Ok(Some(look?)
                .filter(|look| !self.was_read || look.table.version >= self.table.version)),
        }
    }

    pub fn end(&mut self) {
        self.hold(None);
    }

    /// Moves to a commit of this connection's own, which gave page 0 `first_page` if it wrote it, and
    /// may have brought a snapshot.
    pub fn advance(
        &mut self,
        (version, snapshot): (Version, Option<Snapshot>),
        page_count: u64,
        first_page: Option<Bytes>,
    ) {
        (self.table.version, self.table.page_count) = (version, page_count);
        (self.checked_at, self.first_page) = (version, first_page);
        self.last_fetched.clear();
        // A statement that is still running reads on, after the next writer has had its turn.
        if let Some(snapshot) = snapshot {
            self.hold(Some(Arc::new(snapshot)));
            self.is_unconfirmed = true;
        } else {
            // If this fails, the commit has succeeded all the same, and the next read tries again.
            let _ = self.resume();
        }
    }

    /// A page below the table's page count.
    pub fn page(&mut self, number: u64) -> Result<Bytes> {
        self.page_within(Span { offset: number * self.page_size() as u64, len: 1 }, number)
    }

    /// The same for one that `read` touches, which may tell what else to fetch.
    pub fn page_within(&mut self, read: Span, number: u64) -> Result<Bytes> {
        let at_hand = match number {
            0 => self.first_page.as_ref(),
            _ => self.last_fetched.iter().find(|(it, _)| *it == number).map(|(_, data)| data),
        };
        if let Some(data) = at_hand {
            return Ok(data.clone());
        }
        let data = match self.fetch(read, number) {
            Err(Error::Server(ServerError::SnapshotExpired(_))) => {
                self.distrust_recent();
                self.end();
                self.fetch(read, number)
            }
            fetched => fetched,
        }?;
        if number == 0 {
            // A copy, so as not to keep a whole reply alive.
            self.first_page = Some(Bytes::copy_from_slice(&data));
        }
        Ok(data)
    }

    pub fn note_read(&mut self, offset: u64, bytes: &[u8]) {
        self.read_ahead.note_read(offset, bytes);
    }

    fn fetch(&mut self, read: Span, number: u64) -> Result<Bytes> {
        self.confirm()?;
        let snapshot = self.snapshot.clone().map_or_else(|| self.resume(), Ok)?;
        let page_size = self.page_size();
        let source = Source { snapshot: &snapshot, table: &self.table, page_size };
        if let Some(data) = self.read_ahead.follow(source, number)? {
            return Ok(data);
        }
        if let Some(page) = snapshot.cached(self.table.id, number) {
            return Ok(page.data);
        }
        if let Some(data) = self.read_ahead.start(source, read, number)? {
            return Ok(data);
        }
        let end = read.pages(page_size).end.min(self.table.page_count).max(number + 1);
        let pages = snapshot.read(self.table.id, &Vec::from_iter(number..end), Access::Get)?.pages;
        let data = pages[0].data.clone();
        pages.into_iter().for_each(|page| self.last_fetched.push_front((page.number, page.data)));
        self.last_fetched.truncate(LAST_FETCHED_PAGES);
        Ok(data)
    }

    /// Lets go of an unconfirmed snapshot, unless it does show the table.
    fn confirm(&mut self) -> Result<()> {
        let Some(snapshot) = self.snapshot.clone().filter(|_| self.is_unconfirmed) else {
            return Ok(());
        };
        match self.look_within(snapshot, self.run_id) {
            Ok(look) if look.table.version == self.table.version => self.is_unconfirmed = false,
            Ok(_) | Err(Error::Moved | Error::Server(ServerError::SnapshotExpired(_))) => {
                self.end()
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Opens a new snapshot of the same contents, which is possible while nobody else has written.
    fn resume(&mut self) -> Result<Arc<Snapshot>> {
        self.end();
        let (Look { snapshot, table, .. }, _) = self.latest(&[])?;
        if table.version != self.table.version {
            return Err(Error::SnapshotLost);
        }
        self.hold(Some(snapshot.clone()));
        Ok(snapshot)
    }

    /// Also tells whether the snapshot shows each of `others` as it is.
    fn latest(&self, others: &[&mut Self]) -> Result<(Look, bool)> {
        if let Some(snapshot) = self.named.clone() {
            let (table, run_id) = (self.table.clone(), self.server.client.info().run_id);
            return match run_id == self.run_id {
                true => Ok((Look { snapshot, table, run_id }, true)),
                false => Ok((self.look_within(snapshot, run_id)?, true)),
            };
        }
        let recent = self.recent.as_ref().map(|recent| (recent, recent.stamp()));
        let others_lookups = others.iter().map(|other| Lookup::id(other.table.id));
        let lookups = Vec::from_iter([self.lookup()].into_iter().chain(others_lookups));
        let own_writes = self.recent.as_ref().map(|recent| recent.last_own_write());
        let client = showing(&self.server.client, own_writes.unwrap_or_default());
        let begun = client.snapshot_of(&lookups)?;
        let mut found = others.iter().zip(begun.tables.iter().skip(1));
        let shows_all = found.all(|(other, table)| table.as_ref() == Some(&other.table));
        let look = self.own(first_look(begun))?;
        if recent.is_some_and(|(recent, stamp)| recent.put(look.clone(), stamp)) {
            self.kept.wake_keeper();
        }
        Ok((look, shows_all))
    }

    fn lookup(&self) -> Lookup {
        Lookup::id(self.table.id).with_pages([0])
    }

    fn look_within(&self, snapshot: Arc<Snapshot>, run_id: u64) -> Result<Look> {
        let table = snapshot.look_up(&[Lookup::id(self.table.id)])?.pop().flatten();
        self.own(table.map(|table| Look { snapshot, table, run_id }))
    }

    /// A database is the table of its name. Another of that name could have another schema under the
    /// same schema cookie, and SQLite would not notice.
    fn own(&self, look: Option<Look>) -> Result<Look> {
        look.filter(|look| look.table.name == self.table.name).ok_or(Error::Moved)
    }

    fn hold(&mut self, snapshot: Option<Arc<Snapshot>>) {
        self.checked_at = snapshot.as_ref().map_or(self.checked_at, |it| it.version());
        self.read_ahead.stop();
        self.kept.keep_snapshot(snapshot.clone());
        (self.snapshot, self.is_unconfirmed) = (snapshot, false);
    }
}
