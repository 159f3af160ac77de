//! `Begin`: a lease, a snapshot, and what the client's cache has missed, in one round trip.

use bytes::Bytes;
use eeva_engine::{Access, PageNo, PageRef, Reader, SnapshotId, Store, TableId, Version};
use eeva_proto::{
    BeginRequest, BeginResponse, Page, ReleaseLeaseRequest, TableChanges, TableQuery,
};
use prost::Message;
use tonic::Status;

use super::{
    Call,
    changes::{Survey, check_table_count, if_found},
    convert::status,
    lease::{Claimant, needs_pipeline},
};
use crate::grpc::by_hand::reply_bytes;

/// For the pages that a request asks for, and again for the changed ones that it is sent unasked.
const MAX_PAGES_BYTES: usize = 1 << 20;
const MAX_OWN_COMMITS: usize = 64;

/// What a call has made, which ends unless a reply tells the client of it.
struct Unannounced<'a> {
    store: &'a Store,
    claim: Option<(&'a Claimant<'a>, ReleaseLeaseRequest)>,
    snapshot: Option<SnapshotId>,
}

impl Unannounced<'_> {
    fn announce(mut self) -> Option<SnapshotId> {
        self.claim = None;
        self.snapshot.take()
    }
}

impl Drop for Unannounced<'_> {
    fn drop(&mut self) {
        if let Some(snapshot) = self.snapshot {
            self.store.close_snapshot(snapshot);
        }
        if let Some((claimant, claim)) = self.claim {
            claimant.release(claim);
        }
    }
}

/// One table's part of the reply, before any page is read.
struct Outline {
    changes: TableChanges,
    /// Asked for, and so worth waiting for.
    wanted: Vec<PageNo>,
    /// Sent only if they are in the pool, since the client may have no use for them.
    offered: Vec<PageNo>,
}

impl Call {
    /// `reserve` sets memory aside for a reply of some length.
    pub(super) async fn begin<Reserving: Future>(
        &self,
        request: BeginRequest,
        claimant: Option<&Claimant<'_>>,
        reserve: impl FnOnce(usize) -> Reserving,
    ) -> Result<(BeginResponse, Reserving::Output), Status> {
        self.check_begin(&request)?;
        self.admit_read(request.snapshot, request.least_version).await?;
        let mut made = Unannounced { store: self.store(), claim: None, snapshot: None };
        let mut holds_lease = false;
        if let Some(claim) = request.lease {
            let claimant = claimant.ok_or_else(needs_pipeline)?;
            let ending = ReleaseLeaseRequest { table: claim.table, claim: claim.claim };
            made.claim = (!claimant.has(claim.table, claim.claim)).then_some((claimant, ending));
            holds_lease = self.acquire_lease(claimant, claim).await?.granted;
        }
        if request.snapshot == 0 {
            made.snapshot = Some(self.store().open_snapshot().map_err(status)?.id);
        }
        let snapshot = made.snapshot.map_or(request.snapshot, |id| id.0);

        // An outline is not charged to the budget, so none is kept while waiting for that.
        let bytes = self.prepare_reply(snapshot, &request).await?;
        let reserved = reserve(bytes).await;
        let (reader, mut tables) = (self.reader(snapshot)?, Vec::new());
        for outline in self.outline(&reader, &request)? {
            tables.push(outline.fill(&reader).await);
        }
        let snapshot = made.announce().map_or(0, |id| id.0);
        let (version, run_id) = (reader.version().0, self.service.run_id);
        Ok((BeginResponse { snapshot, version, run_id, tables, holds_lease }, reserved))
    }

    fn max_pages_at_begin(&self) -> usize {
        MAX_PAGES_BYTES / self.store().page_size()
    }

    fn check_begin(&self, request: &BeginRequest) -> Result<(), Status> {
        check_table_count(request.tables.len())?;
        let pages: usize = request.tables.iter().map(|query| query.pages.len()).sum();
        let problem = if pages > self.max_pages_at_begin() {
            format!("a begin takes at most {} pages, not {pages}", self.max_pages_at_begin())
        } else if request.tables.iter().any(|query| query.own_commits.len() > MAX_OWN_COMMITS) {
            format!("a table may have at most {MAX_OWN_COMMITS} own_commits")
        } else if request.tables.iter().any(|query| (query.table == 0) == query.name.is_empty()) {
            "name each table either by its id or by its name".into()
        } else {
            return Ok(());
        };
        Err(Status::invalid_argument(problem))
    }

    /// Returns the most that the reply takes, once the remote has given the pages asked for.
    async fn prepare_reply(&self, snapshot: u64, request: &BeginRequest) -> Result<usize, Status> {
        let (reader, mut bytes) = (self.reader(snapshot)?, 2 * reply_bytes(0, 0));
        let mut needed = Vec::new();
        for Outline { changes, wanted, offered } in self.outline(&reader, request)? {
            let pages = wanted.len() + offered.len();
            bytes += changes.encoded_len() + reply_bytes(pages, self.store().page_size());
            if self.service.remote.is_some() && !wanted.is_empty() {
                needed.push((TableId(changes.id), wanted));
            }
        }
        for (table, pages) in needed {
            // A page that can't be had is left out.
            let _ = Box::pin(reader.bring_near(table, &pages, Access::Get)).await;
        }
        Ok(bytes)
    }

    fn outline(&self, reader: &Reader<'_>, request: &BeginRequest) -> Result<Vec<Outline>, Status> {
        let mut survey = Survey::new(reader);
        let mut room_pages = self.max_pages_at_begin().min(request.few_pages as usize);
        let outline = |query: &TableQuery| {
            let table = if_found(match query.table {
                0 => reader.table_named(&query.name),
                id => reader.table(TableId(id)),
            })?;
            // A name may have changed hands since.
            let is_comparable = request.run_id == self.service.run_id && query.table != 0;
            let since = query.since.filter(|_| is_comparable).map(Version);
            let changes = survey.describe(TableId(query.table), table, since)?;
            Ok(Outline::new(changes, query, &mut room_pages))
        };
        request.tables.iter().map(outline).collect()
    }
}

impl Outline {
    fn new(changes: TableChanges, query: &TableQuery, room_pages: &mut usize) -> Self {
        let unknown = changes.written.iter().filter(|it| !query.own_commits.contains(&it.version));
        let mut offered: Vec<_> = unknown.map(|page| PageNo(page.number)).collect();
        let page_count = changes.table.as_ref().map_or(0, |table| table.page_count);
        let is_lacking = |page: &PageNo| changes.everything || offered.binary_search(page).is_ok();
        let asked = query.pages.iter().copied().filter(|page| *page < page_count).map(PageNo);
        let wanted: Vec<_> = asked.filter(is_lacking).collect();
        offered.retain(|page| !wanted.contains(page));
        match room_pages.checked_sub(offered.len()) {
            Some(left) => *room_pages = left,
            None => offered = Vec::new(),
        }
        Self { changes, wanted, offered }
    }

    /// A page that can't be read is left out, and fails only the read that needs it.
    async fn fill(self, reader: &Reader<'_>) -> TableChanges {
        let Self { mut changes, wanted, offered } = self;
        let table = TableId(changes.id);
        let mut add = |page: PageRef<'_>| {
            let (number, version) = (page.number.0, page.version.0);
            let data = Bytes::copy_from_slice(page.data);
            changes.pages.push(Page { number, version, data, ..Page::default() });
        };
        if !wanted.is_empty() {
            let _ = Box::pin(reader.read_with(table, &wanted, Access::Get, &mut add)).await;
        }
        for page in offered {
            let _ = reader.read_resident(table, &[page], Access::Get, &mut add);
        }
        changes
    }
}
