//! The right to change a volume, which belongs to the mount whose id is in the header.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use eeva_client::{Access, Client, Commit, Lease, Lookup, Page, Table, TableId, Version};
use parking_lot::Mutex;
use rustix::process::{getegid, geteuid};

use super::{
    lease::{lock_out_mounts, new_lease},
    table::{load_tree, read_header, record_pages},
};
use crate::{
    Error, HEADER_PAGE, Totals,
    format::{DATA_ADDRESSES, Header},
    tree::Tree,
};

pub(crate) struct Claim {
    pub(super) client: Client,
    pub table: TableId,
    /// The commit that first wrote the mount's id to the header.
    claimed_at: Version,
    lease: Mutex<Option<Arc<Lease>>>,
    known: Mutex<Known>,
}

/// What the mount last knew of its table.
#[derive(Clone, Copy)]
struct Known {
    /// The mount's last commit.
    version: Version,
    /// The header of that commit.
    header: Header,
    /// A run of the server that is known to have all the mount's commits.
    run_id: u64,
}

impl Claim {
    /// Fences every earlier mount and loads the tree. A missing or empty table becomes a volume.
    pub async fn acquire(
        client: &Client,
        name: &str,
        takes_over: bool,
    ) -> Result<(Self, Tree), Error> {
        let table = client.create_table_if_missing(name).await?;
        let lease = if takes_over {
            new_lease(client, &table)
        } else {
            lock_out_mounts(client, &table).await?
        };
        let known = write_first_header(client, table.id).await?;
        let claim = Self {
            client: client.clone(),
            table: table.id,
            claimed_at: known.version,
            lease: Mutex::new(Some(Arc::new(lease))),
            known: Mutex::new(known),
        };
        let tree = load_tree(client.scan(table.id, record_pages()), client.page_size()).await?;
        claim.verify().await?;
        Ok((claim, tree))
    }

    /// Makes one attempt. After an error, [`verify`](Self::verify) before the next.
    pub async fn commit(&self, commit: Commit, totals: Totals) -> Result<(), Error> {
        let Known { header, run_id, .. } = *self.known.lock();
        self.commit_with(commit, Header { run_id, totals, ..header }).await
    }

    /// Notes the unmount in the header, so that the next mount need not wait for this one.
    pub async fn note_unmount(&self) -> Result<(), Error> {
        let header = self.known.lock().header;
        let outcome = self.commit_with(Commit::new(), Header { run_id: 0, ..header }).await;
        if outcome.is_err() {
            self.verify().await?;
        }
        outcome
    }

    pub fn drop_lease(&self) {
        self.lease.lock().take();
    }

    async fn commit_with(&self, mut commit: Commit, header: Header) -> Result<(), Error> {
        commit
            .if_page_version(self.table, HEADER_PAGE, self.known.lock().version)
            .write(self.table, HEADER_PAGE, header.encode(self.client.page_size()))
            // The condition lets only one attempt succeed, so the server need not remember a key.
            .idempotency_key(Bytes::new());
        let version = self.client.commit(commit).await?;
        self.known.lock().note_commit(version, header);
        Ok(())
    }

    /// Whether the header needs a commit even if nothing else has changed.
    pub fn is_header_stale(&self, totals: Totals) -> bool {
        let known = self.known.lock();
        (known.header.run_id, known.header.totals) != (known.run_id, totals)
    }

    /// Checks that the table has this mount's commits, all of them, and nobody else's since. Returns
    /// the run of the server that has shown so.
    pub async fn verify(&self) -> Result<u64, Error> {
        let acknowledged = self.known.lock().version;
        let mut begun = self.client.snapshot_of(&[Lookup::id(self.table)]).await?;
        let table = begun.tables.pop().flatten().ok_or(Error::Dropped)?;
        // A rollback to this mount's own past brings its id back.
        if table.replaced_at > self.claimed_at {
            return Err(Error::Replaced);
        }
        if table.version < acknowledged {
            return Err(Error::LostCommits);
        }
        let (header, version) = read_header(&begun.snapshot, &table).await?;
        if version < acknowledged {
            return Err(Error::LostCommits);
        }
        let mut known = self.known.lock();
        if header.mount != known.header.mount {
            return Err(Error::TakenOver);
        }
        known.note_commit(version, header);
        known.run_id = begun.run_id;
        Ok(begun.run_id)
    }

    pub(super) async fn read(&self, addresses: &[u64], access: Access) -> Result<Vec<Page>, Error> {
        loop {
            let known = *self.known.lock();
            let outcome = self.client.read(self.table, addresses, access).await;
            let is_known_run = self.client.connected_run() == Some(known.run_id);
            let is_known = |page: &Page| (Version(1)..=known.version).contains(&page.version);
            let has_known_pages =
                outcome.as_ref().is_ok_and(|read| read.pages.iter().all(is_known));
            if is_known_run && has_known_pages {
                return Ok(outcome?.pages);
            }
            // Other versions are right too if it was this mount that changed the pages meanwhile.
            let verified_run = self.verify().await?;
            if is_known_run && verified_run == known.run_id {
                return Ok(outcome?.pages);
            }
        }
    }

    /// Also finds out soon if the claim has ended, even while the volume is idle.
    pub(super) async fn renew(&self) -> Result<(), Error> {
        let before = self.known.lock().version;
        let Some(lease) = self.lease.lock().clone() else { return Ok(()) };
        let outcome = lease.acquire(Duration::ZERO).await;
        let known = *self.known.lock();
        let is_known = |table: &Table| (before..=known.version).contains(&table.version);
        let is_unchanged = self.client.connected_run() == Some(known.run_id)
            && matches!(&outcome, Ok(Some(table)) if is_known(table));
        if !is_unchanged {
            self.verify().await?;
        }
        Ok(outcome.map(drop)?)
    }
}

impl Known {
    fn note_commit(&mut self, version: Version, header: Header) {
        if version > self.version {
            self.version = version;
            self.header = header;
        }
    }
}

/// Writes a new mount's id to the header, and a root directory to an empty table.
async fn write_first_header(client: &Client, id: TableId) -> Result<Known, Error> {
    let mut begun = client.snapshot_of(&[Lookup::id(id)]).await?;
    let table = begun.tables.pop().flatten().ok_or(Error::Dropped)?;
    let mut commit = Commit::new();
    let totals = if table.page_count == 0 {
        let mut tree = Tree::new(client.page_size(), geteuid().as_raw(), getegid().as_raw());
        commit.if_page_count(id, 0).resize(id, DATA_ADDRESSES.start);
        for (address, page) in tree.records.take_changed() {
            commit.write(id, address, page.expect("a new page has the root's record"));
        }
        tracing::info!("creating the volume {:?}", table.name);
        tree.totals()
    } else {
        // With this discard the commit adds no page, so a full store accepts it and files can be removed.
        commit.discard(id, HEADER_PAGE..=HEADER_PAGE);
        // There is no condition on the header, since a busy mount would make it fail for ever.
        read_header(&begun.snapshot, &table).await?.0.totals
    };
    let header = Header { mount: rand::random(), table: id, run_id: begun.run_id, totals };
    commit.began_at(begun.snapshot.version()).write(
        id,
        HEADER_PAGE,
        header.encode(client.page_size()),
    );
    let version = client.commit(commit).await?;
    Ok(Known { version, header, run_id: begun.run_id })
}
