//! `Begin`: a lease, a snapshot, and the changes that the client's cache lacks, in one round trip.

use eeva_engine::{Access, PageNo, PageRef, Reader, SnapshotId, Store, TableId, Version};
use eeva_proto::{BeginRequest, BeginResponse, ReleaseLeaseRequest, TableChanges, TableQuery};
use prost::Message;
use tonic::Status;

use super::{
    Call,
    changes::{Survey, check_table_count, if_found},
    convert::{self, status},
    lease::{Claimant, needs_pipeline},
};
use crate::grpc::by_hand::reply_bytes;

/// Bounds the pages that a request asks for, and separately the changed pages that are sent
/// unasked.
const MAX_PAGES_BYTES: usize = 1 << 20;
const MAX_OWN_COMMITS: usize = 64;

/// Releases a new claim and closes a new snapshot, unless the call gets as far as its reply.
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
    /// Pages that the client asked for. They are read even if they miss.
    wanted: Vec<PageNo>,
    /// Other changed pages. They are sent only if resident, since the client may not need them.
    offered: Vec<PageNo>,
}

impl Call {
    /// `reserve` reserves the memory for a reply of the given length.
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
            if !claimant.has(claim.table, claim.claim) {
                made.claim = Some((claimant, ending));
            }
            holds_lease = self.acquire_lease(claimant, claim).await?.granted;
        }
        if request.snapshot == 0 {
            made.snapshot = Some(self.store().open_snapshot().map_err(status)?.id);
        }
        let snapshot = made.snapshot.map_or(request.snapshot, |id| id.0);

        // A plan is not charged to the budget, so none is kept while waiting for memory.
        let bytes = self.prepare_reply(snapshot, &request).await?;
        let reserved = reserve(bytes).await;
        let reader = self.reader(snapshot)?;
        let mut tables = Vec::new();
        for outline in self.outline(&reader, &request)? {
            tables.push(outline.fill(&reader).await);
        }
        let snapshot = made.announce().map_or(0, |id| id.0);
        let version = reader.version().0;
        let run_id = self.service.run_id;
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

    /// Fetches the requested pages from the remote, and returns an upper bound on the reply's size.
    async fn prepare_reply(&self, snapshot: u64, request: &BeginRequest) -> Result<usize, Status> {
        let reader = self.reader(snapshot)?;
        let mut bytes = 2 * reply_bytes(0, 0);
        let mut needed = Vec::new();
        for Outline { changes, wanted, offered } in self.outline(&reader, request)? {
            let pages = wanted.len() + offered.len();
            bytes += changes.encoded_len() + reply_bytes(pages, self.store().page_size());
            if self.service.remote.is_some() && !wanted.is_empty() {
                needed.push((TableId(changes.id), wanted));
            }
        }
        for (table, pages) in needed {
            // A page that can't be fetched is left out of the reply.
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
            // A name may have moved to another table since the client's version.
            let is_comparable = request.run_id == self.service.run_id && query.table != 0;
            let since = if is_comparable { query.since.map(Version) } else { None };
            let changes = survey.describe(TableId(query.table), table, since)?;
            Ok(Outline::new(changes, query, &mut room_pages))
        };
        request.tables.iter().map(outline).collect()
    }
}

impl Outline {
    fn new(changes: TableChanges, query: &TableQuery, room_pages: &mut usize) -> Self {
        let unknown =
            changes.written.iter().filter(|page| !query.own_commits.contains(&page.version));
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

    /// A page that can't be read is left out. The error surfaces only if the client reads that
    /// page.
    async fn fill(self, reader: &Reader<'_>) -> TableChanges {
        let Self { mut changes, wanted, offered } = self;
        let table = TableId(changes.id);
        let mut add = |page: PageRef<'_>| changes.pages.push(convert::page(page));
        if !wanted.is_empty() {
            let _ = Box::pin(reader.read_with(table, &wanted, Access::Get, &mut add)).await;
        }
        for page in offered {
            let _ = reader.read_resident(table, &[page], Access::Get, &mut add);
        }
        changes
    }
}
