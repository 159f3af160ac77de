//! Reading a table as of one commit.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_client::{
    Access, Error as ServerError, Lookup, Moment, Table, Version,
    blocking::{Lease, Snapshot},
};
use eeva_connections::{Registration, StaleSnapshot, TableSnapshot};

use super::{
    KnownTable,
    read_ahead::{ByteRange, ReadAhead, Source},
    server::{OpenMode, Server, first_table},
};
use crate::{
    Error, Result,
    config::{Past, Settings},
    format::DatabaseHeader,
};

/// A server page may hold several of SQLite's. Keeping the last few serves those even without a cache.
const LAST_FETCHED_PAGES: usize = 32;

/// The table as of one commit. Each `begin` method returns whether the table may have changed.
pub(crate) struct TableView {
    pub registration: Arc<Registration>,
    table: Table,
    /// The named snapshot or the past moment that is read in place of the latest state.
    past: Option<Arc<Snapshot>>,
    /// Only with `max_staleness`.
    stale: Option<Arc<StaleSnapshot>>,
    /// The store's version at the view's last snapshot or commit.
    pub store_version: Version,
    /// The run of the server in which `table` is known to be right.
    run_id: u64,
    /// The table has a newer version, but the transaction's other databases need this older one.
    pub is_held_back: bool,
    /// A transaction has seen `table`, so none may see an older version.
    was_read: bool,
    /// Open during a transaction. It shows `table`, unless `is_unconfirmed`.
    snapshot: Option<Arc<Snapshot>>,
    /// The snapshot came with a commit's reply, and may include a later commit made without the lease.
    is_unconfirmed: bool,
    /// The transaction began on the stale snapshot, without asking the server.
    began_stale: bool,
    /// Every transaction starts by reading this page.
    first_page: Option<Bytes>,
    last_fetched: VecDeque<(u64, Bytes)>,
    pub(super) read_ahead: ReadAhead,
    /// Last, so that the connection outlives the registration and the snapshots.
    pub server: Server,
}

impl TableView {
    /// With `begins`, a transaction begins in the snapshot in which the table was found.
    pub fn open(
        name: &str,
        mode: OpenMode,
        settings: &Arc<Settings>,
        begins: bool,
    ) -> Result<Self> {
        let (server, TableSnapshot { snapshot, table, run_id }) =
            Server::open(name, mode, settings)?;
        let Server { client, connection, .. } = &server;
        let past = settings.past.is_some().then(|| snapshot.clone());
        let max_staleness = if past.is_some() { None } else { settings.max_staleness };
        let mut view = Self {
            registration: connection.keepalive.register(table.id, settings.lease_timeout),
            stale: max_staleness
                .map(|age| connection.stale_snapshot(client.clone(), table.id, age)),
            past,
            server,
            table,
            store_version: snapshot.version(),
            run_id,
            is_held_back: false,
            was_read: begins,
            snapshot: Some(snapshot),
            is_unconfirmed: false,
            began_stale: false,
            first_page: None,
            last_fetched: VecDeque::new(),
            read_ahead: ReadAhead::default(),
        };
        // SQLite reads the header before it takes any lock.
        if view.table.page_count > 0 {
            view.page(0, None)?;
        }
        view.remember();
        if !begins {
            view.end();
        }
        Ok(view)
    }

    /// Lets the process open the database again without a round trip, unless it is empty.
    pub fn remember(&self) {
        let header = self.first_page.as_ref().and_then(|page| page.first_chunk());
        if let Some(header) = header
            && self.past.is_none()
        {
            let page_size = DatabaseHeader(*header).page_size() as usize;
            KnownTable { id: self.table.id, page_size }.remember(self.run_id, &self.table.name);
        }
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn page_size(&self) -> usize {
        self.server.client.page_size()
    }

    /// Whether one transaction must see both at the same commit. A view of the past never moves.
    pub fn must_agree_with(&self, other: &Self) -> Result<bool> {
        Ok(self.past.is_none() && other.past.is_none() && self.server.is_same(&other.server)?)
    }

    /// Moves to the latest commit that agrees with `others`, the views of this server that the
    /// transaction has already read.
    pub fn begin(&mut self, others: &mut [&mut Self]) -> Result<bool> {
        let (mut found, agrees) = self.latest(others)?;
        let latest_version = found.table.version;
        if agrees {
            for other in others {
                other.set_snapshot(Some(found.snapshot.clone()));
            }
        } else if let Some(earlier) = self.in_snapshot_of(others)? {
            found = earlier;
        }
        let is_held_back = found.table.version != latest_version;
        let has_changed = self.move_to(found);
        self.is_held_back = is_held_back;
        Ok(has_changed)
    }

    /// Begins with no other views, and with no round trip if `max_staleness` allows.
    pub fn begin_stale(&mut self) -> Result<bool> {
        if let Some(found) = self.stale.as_ref().and_then(|stale| stale.get())
            && found.table.name == self.table.name
            && found.snapshot.version() >= self.store_version
        {
            let has_changed = self.move_to(found);
            self.began_stale = true;
            return Ok(has_changed);
        }
        self.begin(&mut [])
    }

    /// Begins with no other views, and asks for the lease too. The second result says if it was granted.
    pub fn begin_with_lease(&mut self, lease: &Lease) -> Result<(bool, bool)> {
        let begun = lease.begin(Duration::ZERO, &[self.lookup()])?;
        let holds_lease = begun.holds_lease;
        let found = self.require_same_name(first_table(begun))?;
        Ok((self.move_to(found), holds_lease))
    }

    pub fn end(&mut self) {
        self.set_snapshot(None);
    }

    /// Call before writing. A commit's condition is only a version, and a stale snapshot may be from a
    /// server whose files have since been replaced by a copy with the same version.
    pub fn require_same_run(&mut self) -> Result<()> {
        if self.began_stale && self.latest(&[])?.0.run_id != self.run_id {
            return Err(Error::BusySnapshot);
        }
        self.began_stale = false;
        Ok(())
    }

    /// Call if the table turns out to have changed, so that a retry does not get the same snapshot.
    pub fn discard_stale_snapshot(&self) {
        if let Some(stale) = &self.stale {
            stale.discard();
        }
    }

    fn move_to(&mut self, TableSnapshot { snapshot, table, run_id }: TableSnapshot) -> bool {
        // A new run may have started from a copy of the files, where versions mean other contents.
        let has_changed = run_id != self.run_id || table != self.table;
        if has_changed {
            self.table = table;
            self.run_id = run_id;
            self.first_page = None;
            self.last_fetched.clear();
        }
        self.is_held_back = false;
        self.began_stale = false;
        self.was_read = true;
        self.set_snapshot(Some(snapshot));
        has_changed
    }

    /// The table in the snapshot that `others` read. `None` if the table is missing there, or older than
    /// this view has already shown, as after its own commit under an open cursor.
    fn in_snapshot_of(&self, others: &mut [&mut Self]) -> Result<Option<TableSnapshot>> {
        others.iter_mut().try_for_each(|other| other.confirm_snapshot())?;
        let held = others.iter().filter_map(|other| Some((other.snapshot.clone()?, other.run_id)));
        let newest = held.max_by_key(|(snapshot, _)| snapshot.version());
        let (snapshot, run_id) = newest.ok_or(Error::SnapshotLost)?;
        match self.look_up_in(snapshot, run_id) {
            Ok(found) if self.was_read && found.table.version < self.table.version => Ok(None),
            Err(Error::TableGone) => Ok(None),
            Err(Error::Server(ServerError::SnapshotExpired(_))) => Err(Error::SnapshotLost),
            found => found.map(Some),
        }
    }

    /// Moves to the view's own commit. `first_page` is page 0, if the commit wrote it.
    pub(super) fn advance(
        &mut self,
        (version, snapshot): (Version, Option<Snapshot>),
        page_count: u64,
        first_page: Option<Bytes>,
    ) {
        self.table.version = version;
        self.table.page_count = page_count;
        self.table.length = None;
        self.store_version = version;
        self.first_page = first_page;
        self.last_fetched.clear();
        // A statement that is still running needs a snapshot, since the next writer may commit at once.
        if let Some(snapshot) = snapshot {
            self.set_snapshot(Some(Arc::new(snapshot)));
            self.is_unconfirmed = true;
        } else {
            // The commit has succeeded even if this fails, and the next read tries again.
            let _ = self.reopen_snapshot();
        }
    }

    /// A page below the table's page count. `read` is the read by SQLite that needs the page, if any,
    /// and decides what else is fetched.
    pub fn page(&mut self, number: u64, read: Option<ByteRange>) -> Result<Bytes> {
        let kept = match number {
            0 => self.first_page.as_ref(),
            _ => self.last_fetched.iter().find(|(page, _)| *page == number).map(|(_, data)| data),
        };
        if let Some(data) = kept {
            return Ok(data.clone());
        }
        let read =
            read.unwrap_or_else(|| ByteRange { offset: number * self.page_size() as u64, len: 1 });
        let data = match self.fetch(read, number) {
            Err(Error::Server(ServerError::SnapshotExpired(_))) => {
                self.discard_stale_snapshot();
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

    fn fetch(&mut self, read: ByteRange, number: u64) -> Result<Bytes> {
        self.confirm_snapshot()?;
        let snapshot = self.snapshot.clone().map_or_else(|| self.reopen_snapshot(), Ok)?;
        let page_size = self.page_size();
        let source = Source { snapshot: &snapshot, table: &self.table, page_size };
        if let Some(data) = self.read_ahead.continue_scan(source, number)? {
            return Ok(data);
        }
        if let Some(page) = snapshot.cached(self.table.id, number) {
            return Ok(page.data);
        }
        if let Some(data) = self.read_ahead.start_scan(source, read, number)? {
            return Ok(data);
        }
        let end = read.pages(page_size).end.min(self.table.page_count).max(number + 1);
        let pages = snapshot.read(self.table.id, &Vec::from_iter(number..end), Access::Get)?.pages;
        let data = pages[0].data.clone();
        for page in pages {
            self.last_fetched.push_front((page.number, page.data));
        }
        self.last_fetched.truncate(LAST_FETCHED_PAGES);
        Ok(data)
    }

    /// Drops an unconfirmed snapshot, unless it does show the view's version of the table.
    fn confirm_snapshot(&mut self) -> Result<()> {
        let snapshot = match &self.snapshot {
            Some(snapshot) if self.is_unconfirmed => snapshot.clone(),
            _ => return Ok(()),
        };
        match self.look_up_in(snapshot, self.run_id) {
            Ok(found) if found.table.version == self.table.version => self.is_unconfirmed = false,
            Ok(_) | Err(Error::TableGone | Error::Server(ServerError::SnapshotExpired(_))) => {
                self.end()
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Opens a new snapshot of the same contents, which is possible while nobody else has written.
    fn reopen_snapshot(&mut self) -> Result<Arc<Snapshot>> {
        self.end();
        let TableSnapshot { snapshot, table, .. } = match self.past_moment() {
            Some(ended) => self.reopen_moment(ended.version())?,
            None => self.latest(&[])?.0,
        };
        if table.version != self.table.version {
            return Err(Error::SnapshotLost);
        }
        self.set_snapshot(Some(snapshot.clone()));
        Ok(snapshot)
    }

    /// The snapshot of `at_time` or `at_version`, which unlike a named one can end.
    fn past_moment(&self) -> Option<&Arc<Snapshot>> {
        match self.server.settings.past {
            Some(Past::At(_)) => self.past.as_ref(),
            _ => None,
        }
    }

    /// Opens by version, since a time could now find another commit.
    fn reopen_moment(&mut self, version: Version) -> Result<TableSnapshot> {
        let client = &self.server.client;
        let snapshot = Arc::new(client.snapshot_at(Moment::Version(version))?);
        let found = self.look_up_in(snapshot, client.info().run_id)?;
        // The server may have started from a copy of the files, whose history went another way.
        if found.table != self.table {
            return Err(Error::HistoryChanged);
        }
        self.past = Some(found.snapshot.clone());
        Ok(found)
    }

    /// The table in a new snapshot, and whether that snapshot agrees with each of `others`.
    fn latest(&self, others: &[&mut Self]) -> Result<(TableSnapshot, bool)> {
        let client = &self.server.client;
        if let Some(snapshot) = self.past.clone() {
            let run_id = client.info().run_id;
            // A past moment is reopened only when a read finds that its snapshot has ended.
            if run_id != self.run_id && self.past_moment().is_none() {
                return Ok((self.look_up_in(snapshot, run_id)?, true));
            }
            return Ok((TableSnapshot { snapshot, table: self.table.clone(), run_id }, true));
        }
        let stamped = self.stale.as_ref().map(|stale| (stale, stale.stamp()));
        let other_lookups = others.iter().map(|other| Lookup::id(other.table.id));
        let lookups = Vec::from_iter([self.lookup()].into_iter().chain(other_lookups));
        let begun = match stamped {
            Some((_, stamp)) => stamp.showing_writes(client).snapshot_of(&lookups)?,
            None => client.snapshot_of(&lookups)?,
        };
        let mut pairs = others.iter().zip(begun.tables.iter().skip(1));
        let agrees = pairs.all(|(other, table)| table.as_ref() == Some(&other.table));
        let found = self.require_same_name(first_table(begun))?;
        if stamped.is_some_and(|(stale, stamp)| stale.put(found.clone(), stamp)) {
            self.registration.wake();
        }
        Ok((found, agrees))
    }

    fn lookup(&self) -> Lookup {
        Lookup::id(self.table.id).with_pages([0])
    }

    fn look_up_in(&self, snapshot: Arc<Snapshot>, run_id: u64) -> Result<TableSnapshot> {
        let table = snapshot.look_up(&[Lookup::id(self.table.id)])?.pop().flatten();
        self.require_same_name(table.map(|table| TableSnapshot { snapshot, table, run_id }))
    }

    /// The table is looked up by id, and must still have its name. A rename or a drop takes the
    /// database away from its connections; a replacement does not.
    fn require_same_name(&self, found: Option<TableSnapshot>) -> Result<TableSnapshot> {
        found.filter(|found| found.table.name == self.table.name).ok_or(Error::TableGone)
    }

    fn set_snapshot(&mut self, snapshot: Option<Arc<Snapshot>>) {
        self.store_version = snapshot.as_ref().map_or(self.store_version, |new| new.version());
        self.read_ahead.stop();
        // A past moment is renewed between transactions too: it is slow to open, and could be pruned.
        self.registration.set_snapshot(snapshot.as_ref().or(self.past_moment()).cloned());
        self.snapshot = snapshot;
        self.is_unconfirmed = false;
    }
}
