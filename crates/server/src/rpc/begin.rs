//! `Begin`: a lease, a snapshot, and the changes that the client's cache lacks, in one round trip.

use eeva_engine::{Access, PageNo, PageRef, Reader, SnapshotId, Store, TableId, Version};
use eeva_proto::{BeginRequest, BeginResponse, ReleaseLeaseRequest, TableChanges, TableQuery};
use prost::Message;
use tonic::{Result, Status};

use super::{
    Call,
    changes::{ChangeCollector, check_table_count, if_found},
    convert,
    lease::needs_pipeline,
    status,
};
use crate::{grpc::framing::reply_bytes, store::Claimant};

/// Bounds the requested pages of a reply, and separately its speculative pages.
const MAX_PAGES_BYTES: usize = 1 << 20;
const MAX_OWN_COMMITS: usize = 64;

/// Releases a new claim and closes a new snapshot, unless the call gets as far as its reply.
struct BeginGuard<'a> {
    store: &'a Store,
    claim: Option<(&'a Claimant<'a>, ReleaseLeaseRequest)>,
    snapshot: Option<SnapshotId>,
}

impl BeginGuard<'_> {
    fn disarm(mut self) -> Option<SnapshotId> {
        self.claim = None;
        self.snapshot.take()
    }
}

impl Drop for BeginGuard<'_> {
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
struct TablePlan {
    changes: TableChanges,
    /// Pages that the client asked for. They are read even if they miss.
    requested: Vec<PageNo>,
    /// Other changed pages. They are sent only if resident, since the client may not need them.
    speculative: Vec<PageNo>,
}

impl Call {
    /// `reserve` reserves the memory for a reply of the given length.
    pub(super) async fn begin<Reserving: Future>(
        &self,
        request: BeginRequest,
        claimant: Option<&Claimant<'_>>,
        reserve: impl FnOnce(usize) -> Reserving,
    ) -> Result<(BeginResponse, Reserving::Output)> {
        self.check_begin(&request)?;
        self.admit_read(request.snapshot, request.least_version).await?;
        let mut guard = BeginGuard { store: self.store(), claim: None, snapshot: None };
        let mut holds_lease = false;
        if let Some(claim) = request.lease {
            let claimant = claimant.ok_or_else(needs_pipeline)?;
            let ending = ReleaseLeaseRequest { table: claim.table, claim: claim.claim };
            if !claimant.has(claim.table, claim.claim) {
                guard.claim = Some((claimant, ending));
            }
            holds_lease = self.acquire_lease(claimant, claim).await?.granted;
        }
        if request.snapshot == 0 {
            guard.snapshot = Some(self.store().open_snapshot().map_err(status)?.id);
        }
        let snapshot = guard.snapshot.map_or(request.snapshot, |id| id.0);

        // A plan is not charged to the budget, so none is kept while waiting for memory.
        let bytes = self.prepare_reply(snapshot, &request).await?;
        let reserved = reserve(bytes).await;
        let reader = self.reader(snapshot)?;
        let mut tables = Vec::new();
        for plan in self.plan(&reader, &request)? {
            tables.push(plan.fill(&reader).await);
        }
        let snapshot = guard.disarm().map_or(0, |id| id.0);
        let version = reader.version().0;
        let run_id = self.service.run_id;
        Ok((BeginResponse { snapshot, version, run_id, tables, holds_lease }, reserved))
    }

    fn max_pages_at_begin(&self) -> usize {
        MAX_PAGES_BYTES / self.store().page_size()
    }

    fn check_begin(&self, request: &BeginRequest) -> Result<()> {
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
    async fn prepare_reply(&self, snapshot: u64, request: &BeginRequest) -> Result<usize> {
        let reader = self.reader(snapshot)?;
        let mut bytes = 2 * reply_bytes(0, 0);
        let mut needed = Vec::new();
        for TablePlan { changes, requested, speculative } in self.plan(&reader, request)? {
            let pages = requested.len() + speculative.len();
            bytes += changes.encoded_len() + reply_bytes(pages, self.store().page_size());
            if self.service.remote.is_some() && !requested.is_empty() {
                needed.push((TableId(changes.id), requested));
            }
        }
        for (table, pages) in needed {
            // A page that can't be fetched is left out of the reply.
            if let Ok(mut read) = reader.prepare(table, &pages, Access::Get) {
                let _ = Box::pin(read.fetch()).await;
            }
        }
        Ok(bytes)
    }

    fn plan(&self, reader: &Reader<'_>, request: &BeginRequest) -> Result<Vec<TablePlan>> {
        let mut collector = ChangeCollector::new(reader);
        let mut pages_left = self.max_pages_at_begin().min(request.few_pages as usize);
        let plan = |query: &TableQuery| {
            let table = if_found(match query.table {
                0 => reader.table_named(&query.name),
                id => reader.table(TableId(id)),
            })?;
            // A name may have moved to another table since the client's version.
            let is_comparable = request.run_id == self.service.run_id && query.table != 0;
            let since = if is_comparable { query.since.map(Version) } else { None };
            let changes = collector.describe(TableId(query.table), table, since)?;
            Ok(TablePlan::new(changes, query, &mut pages_left))
        };
        request.tables.iter().map(plan).collect()
    }
}

impl TablePlan {
    fn new(changes: TableChanges, query: &TableQuery, pages_left: &mut usize) -> Self {
        let unknown =
            changes.written.iter().filter(|page| !query.own_commits.contains(&page.version));
        let mut speculative: Vec<_> = unknown.map(|page| PageNo(page.number)).collect();
        let page_count = changes.table.as_ref().map_or(0, |table| table.page_count);
        let is_lacking =
            |page: &PageNo| changes.everything || speculative.binary_search(page).is_ok();
        let asked = query.pages.iter().copied().filter(|page| *page < page_count).map(PageNo);
        let requested: Vec<_> = asked.filter(is_lacking).collect();
        speculative.retain(|page| !requested.contains(page));
        match pages_left.checked_sub(speculative.len()) {
            Some(left) => *pages_left = left,
            None => speculative = Vec::new(),
        }
        Self { changes, requested, speculative }
    }

    /// A page that can't be read is left out, so the error surfaces only if the client reads it.
    async fn fill(self, reader: &Reader<'_>) -> TableChanges {
        let Self { mut changes, requested, speculative } = self;
        let table = TableId(changes.id);
        let mut add = |page: PageRef<'_>| changes.pages.push(convert::page(page));
        if !requested.is_empty() {
            let _ = Box::pin(reader.read_with(table, &requested, Access::Get, &mut add)).await;
        }
        for page in speculative {
            let _ = reader.read_resident(table, &[page], Access::Get, &mut add);
        }
        changes
    }
}
