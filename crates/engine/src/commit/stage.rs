//! Getting all that a commit needs before it takes its version.

use std::sync::Arc;

use bytes::Bytes;
use eeva_pool::Pool;
use tokio::sync::Semaphore;

use super::{
    Commit, Differ, Durability, Sequencer, Supplies,
    digest::Digester,
    keys::Keyed,
    sequence::{Sequenced, Staged},
};
use crate::{
    Error, PageId, PageNo, Result, Version,
    background::Background,
    cache::{Medium, Shipment, Shipper},
    file::{
        DataFile, Lease, SlotWriter,
        format::{checksum, page_checksum_of},
    },
    health::Monitor,
    map::PAGE_WEIGHT,
};

/// A larger commit goes around the pool and the log, straight to its slots.
const MAX_LOGGED_BYTES: usize = 16 << 20;

/// A bulk load has at least this many pages in a commit or a part.
const MIN_BULK_PAGES: usize = 32;

/// What commits of pages pass through on their way to the sequencer.
pub(crate) struct Stage {
    pub(crate) sequencer: Arc<Sequencer>,
    pub(crate) supplies: Arc<Supplies>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) shape: eeva_pool::Config,
    /// Frames that commits may hold before they are sequenced.
    pub(crate) frames: Arc<Semaphore>,
    pub(crate) medium: Medium,
    /// `None` in a store with a home, whose machine may have no base for a difference after a crash.
    pub(crate) differ: Option<Differ>,
    pub(crate) background: Arc<Background>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) max_commit_bytes: u64,
}

impl Stage {
    /// The most frames that commits hold between them. The rest can always be written back and
    /// reused, so waiting for a frame cannot deadlock.
    pub(crate) fn max_frames(shape: &eeva_pool::Config) -> usize {
        (shape.frames / 4).min(MAX_LOGGED_BYTES / shape.page_size)
    }
}

struct Write {
    page: PageId,
    data: Bytes,
    checksum: u32,
}

/// A commit that is given in parts, so that it need not fit in memory. Each part goes straight to
/// disk. Dropping this before [`finish`](Self::finish) writes nothing.
pub struct CommitInParts {
    stage: Arc<Stage>,
    staged: Staged,
    shipment: Shipment,
    digester: Digester,
    /// The key of an earlier part, which the last must have too.
    early_key: Bytes,
    /// Set while a part is being added, so that it stays set if that fails or is cancelled.
    incomplete: bool,
    /// Why the pages could not be kept. It matters only if the key turns out to be new.
    out_of_space: bool,
    /// What the parts so far may add to the map, beyond the pages being staged.
    weight: u64,
    /// Whether that includes a cut.
    cuts_shared_table: bool,
}

impl CommitInParts {
    pub(crate) fn new(stage: Arc<Stage>) -> Self {
        Self {
            stage,
            staged: Staged::default(),
            shipment: Shipment::default(),
            digester: Digester::default(),
            early_key: Bytes::new(),
            incomplete: false,
            out_of_space: false,
            weight: 0,
            cuts_shared_table: false,
        }
    }

    /// Adds the writes, conditions and resizes of `part`. After an error the commit cannot finish.
    pub async fn add(&mut self, part: Commit) -> Result<()> {
        if !part.key.is_empty() {
            self.early_key = Bytes::copy_from_slice(&part.key);
        }
        let writes = self.absorb(part)?;
        self.set_aside(writes, false).await
    }

    /// Adds the last part, which also gives the durability and the key, and commits.
    pub async fn finish(self, last: Commit) -> Result<Version> {
        let sequencer = self.stage.sequencer.clone();
        let outcome = self.commit(last).await;
        sequencer.answer(outcome).await
    }

    async fn commit(mut self, last: Commit) -> Result<Version> {
        let key = last.parse_key()?;
        if !self.early_key.is_empty() && self.early_key != last.key {
            return Err(Error::Invalid("the idempotency key belongs in the last part".into()));
        }
        let Commit { durability, resend_after, .. } = last;
        self.staged.terms.durability = durability;
        let writes = self.absorb(last)?;
        let keyed = key.map(|key| Keyed { key, digest: self.digester.finish(), resend_after });
        let logged =
            self.staged.pages.is_empty() && writes.len() <= Stage::max_frames(&self.stage.shape);
        self.set_aside(writes, logged).await?;

        let Self { stage, mut staged, shipment, out_of_space, .. } = self;
        let Sequenced { version, durable, retired } = if out_of_space {
            stage.sequencer.repeat_or(keyed, Error::DiskFull).await?
        } else {
            // The record will name these slots, so they must be durable first.
            match stage.medium.clone() {
                _ if logged => {}
                Medium::File(data) => stage.background.run(move || data.sync()).await?,
                Medium::RemoteStorage(_, shipper) => {
                    (staged.lease.slots, staged.cargo.receipts) =
                        Box::pin(shipment.finish(&shipper)).await?;
                }
            }
            stage.sequencer.submit(staged, keyed).await?
        };
        match durability {
            Durability::Synced => stage.sequencer.log.until_durable(durable).await?,
            Durability::Buffered => stage.sequencer.until_visible(version).await?,
        }
        stage.supplies.after_commit(retired).await;
        Ok(version)
    }

    /// Validates a part and keeps all of it but the writes.
    fn absorb(&mut self, part: Commit) -> Result<Vec<Write>> {
        if std::mem::replace(&mut self.incomplete, true) {
            return Err(Error::Invalid("an earlier part of this commit failed".into()));
        }
        self.stage.monitor.check()?;
        self.stage.sequencer.require_writer()?;
        let (page_size, limit) = (self.stage.shape.page_size, self.stage.max_commit_bytes);
        part.validate(page_size)?;
        self.weigh(&part);
        let Self { digester, staged: Staged { terms, pages, .. }, .. } = self;
        part.conditions.iter().for_each(|condition| digester.add_condition(*condition));
        part.resizes.iter().for_each(|&(table, count)| digester.add_resize(table, count));
        terms.conditions.extend(part.conditions);
        terms.resizes.extend(part.resizes);
        let max_pages = (limit / page_size as u64) as usize;
        if pages.len() + part.writes.len() > max_pages {
            return Err(Error::Invalid(format!("a commit writes at most {limit} bytes")));
        }
        let max_terms = max_pages.max(1 << 20);
        if terms.conditions.len() + terms.resizes.len() > max_terms {
            return Err(Error::Invalid(format!(
                "a commit has at most {max_terms} conditions and resizes"
            )));
        }
        let writes = part.writes.into_iter().map(|(page, data): (_, Bytes)| {
            let hash = checksum(&data);
            digester.add_write(page, hash);
            Write { page, data, checksum: page_checksum_of(hash) }
        });
        Ok(writes.collect())
    }

    fn weigh(&mut self, part: &Commit) {
        let state = self.stage.supplies.views.latest();
        let is_cut = |&&(table, count): &&(_, u64)| {
            count > 0 && state.tables.get(table).is_ok_and(|table| count < table.page_count)
        };
        let cuts = part.resizes.iter().filter(is_cut);
        let of_cuts = state
            .unsharing_weight(cuts.map(|&(table, count)| PageId { table, number: PageNo(count) }));
        self.cuts_shared_table |= of_cuts > 0;
        self.weight += of_cuts + state.unsharing_weight(part.writes.iter().map(|(page, _)| *page));
    }

    async fn set_aside(&mut self, writes: Vec<Write>, logged: bool) -> Result<()> {
        let supplies = &self.stage.supplies;
        let needs_space = !writes.is_empty() || self.cuts_shared_table || supplies.is_exhausted();
        if needs_space && !self.out_of_space {
            let weight = self.weight + PAGE_WEIGHT * self.staged.pages.len() as u64;
            match supplies.lease_for(writes.len(), is_bulk(&writes), weight).await {
                Ok(_) if writes.is_empty() => {}
                Ok(lease) if logged => self.fill_frames(writes, lease).await?,
                // Boxed, since every small commit would otherwise carry their state around.
                Ok(lease) => match self.stage.medium.clone() {
                    Medium::File(file) => Box::pin(self.write_around(file, writes, lease)).await?,
                    Medium::RemoteStorage(_, shipper) => {
                        Box::pin(self.ship(&shipper, writes)).await?
                    }
                },
                Err(Error::DiskFull) => {
                    self.out_of_space = true;
                    self.staged.lease = Lease::default();
                }
                Err(error) => return Err(error),
            }
        }
        self.incomplete = false;
        Ok(())
    }

    async fn fill_frames(&mut self, writes: Vec<Write>, lease: Lease) -> Result<()> {
        let Self { stage, staged, .. } = self;
        let permits = stage.frames.clone().acquire_many_owned(writes.len() as u32).await;
        staged.frame_permits = Some(permits.map_err(|_| stage.monitor.stop_error())?);
        staged.lease = lease;
        for Write { page, data, checksum } in writes {
            let frame = stage.pool.frame_for_write(page).await;
            let mut frame = frame.map_err(|_| stage.monitor.stop_error())?;
            frame.fill(&data);
            if let Some(differ) = &stage.differ {
                differ.compare(staged.pages.len(), page, &data, &mut staged.cargo.differences);
            }
            staged.pages.push((page, checksum));
            staged.cargo.frames.push(frame);
            staged.cargo.pages.push(data);
        }
        Ok(())
    }

    async fn ship(&mut self, shipper: &Shipper, writes: Vec<Write>) -> Result<()> {
        for Write { page, data, checksum } in writes {
            self.staged.pages.push((page, checksum));
            self.shipment.add(shipper, data).await?;
        }
        self.shipment.pause(shipper).await
    }

    async fn write_around(
        &mut self,
        file: Arc<DataFile>,
        writes: Vec<Write>,
        lease: Lease,
    ) -> Result<()> {
        // The job owns the lease, so a cancelled caller cannot free slots that are being written.
        let job = move || {
            let mut writer = SlotWriter::new(file, writes.len());
            let mut pages = Vec::with_capacity(writes.len());
            for (write, slot) in writes.iter().zip(&lease.slots) {
                writer.next(*slot)?.copy_from_slice(&write.data);
                pages.push((write.page, write.checksum));
            }
            writer.flush().map(|()| (pages, lease))
        };
        let (pages, lease) = self.stage.background.run(job).await?;
        self.staged.pages.extend(pages);
        self.staged.lease.append(lease);
        Ok(())
    }
}

/// Whether most pages follow the one before, so that a scan gains from their slots doing so too.
fn is_bulk(writes: &[Write]) -> bool {
    let follows = |a: &PageId, b: &PageId| a.table == b.table && a.number.0 + 1 == b.number.0;
    writes.len() >= MIN_BULK_PAGES
        && 2 * writes.chunk_by(|a, b| follows(&a.page, &b.page)).count() <= writes.len()
}
