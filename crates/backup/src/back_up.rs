//! Making a backup: plan from versions and checksums, send what changed, write the manifest, and
//! confirm that no prune has taken a chunk meanwhile. `prune.rs` tells why that is enough.

use std::time::{Duration, SystemTime};

use eeva_client::{Client, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Error, Place, Progress, Result, Summary,
    base::Base,
    blocking,
    manifest::{Chunk, FORMAT_VERSION, Manifest, Run, Table},
    names::{self, CHUNKS, MANIFESTS, PENDING},
    plan::Plan,
    seal,
    source::Source,
    stock::Stock,
};

/// Each round after the first sends again what a prune took during the one before.
const MAX_ROUNDS: usize = 5;
const SNAPSHOT_RENEWAL: Duration = Duration::from_millis(500);

/// Copies the server's store, as of one durable commit, while the server goes on serving.
///
/// Only pages that the place lacks are sent: those that are in neither its latest backup nor an
/// interrupted one since, or whose chunk is missing or damaged. A share of the old chunks is read back to
/// find such damage. Pages that the server can't read are left out: see [`Summary::lost_pages`].
pub async fn back_up(
    client: &Client,
    place: &Place,
    mut progress: impl FnMut(Progress),
) -> Result<Summary> {
    let store_id: String =
        client.info().store_id.iter().map(|byte| format!("{byte:02x}")).collect();
    place.claim(&store_id).await?;
    let mut base = Base::load(place).await?;
    let verified_through = base.verify_some(place).await?;
    let snapshot = client.lasting_snapshot().await?;
    let mut job = Job {
        place,
        snapshot: &snapshot,
        store_id,
        verified_through,
        time: names::format_time(SystemTime::now()),
        page_size: client.page_size(),
        copied_pages: 0,
        transferred_bytes: 0,
    };
    tokio::select! {
        summary = job.run(base, &mut progress) => summary,
        never = keep_alive(&snapshot) => match never {},
    }
}

/// One slow upload can outlast the server's patience with an unused snapshot.
async fn keep_alive(snapshot: &Snapshot) -> std::convert::Infallible {
    loop {
        tokio::time::sleep(SNAPSHOT_RENEWAL).await;
        // Any answer counts as a use, and the backup's own reads report a failure.
        let _ = snapshot.table("-").await;
    }
}

struct Job<'a> {
    place: &'a Place,
    snapshot: &'a Snapshot,
    store_id: String,
    verified_through: String,
    time: String,
    page_size: usize,
    copied_pages: u64,
    transferred_bytes: u64,
}

impl Job<'_> {
    async fn run(
        &mut self,
        mut base: Base,
        progress: &mut impl FnMut(Progress),
    ) -> Result<Summary> {
        let (place, mut doubtful) = (self.place, Vec::new());
        for round in 0..MAX_ROUNDS {
            let plan =
                Plan::make(self.snapshot, &base, self.empty_manifest(), place.chunk_bytes).await?;
            if round == 0 {
                check_history(&plan, &base)?;
            }
            let manifest = self.send_fresh(plan, base.sequence, progress).await?;
            place.require_claimed(&self.store_id).await?;
            // Asked before too, so that hardly ever is a manifest written that cannot be restored.
            if Stock::take_with_prunes(place).await?.has_all_of(&manifest) {
                let (manifest, name, bytes) =
                    place.put_manifest(MANIFESTS, base.sequence, manifest).await?;
                self.transferred_bytes += bytes;
                if Stock::take_with_prunes(place).await?.has_all_of(&manifest) {
                    doubtful.retain(|other| *other != name);
                    // The backup is made. A prune does this too, and only it need be allowed to delete.
                    let _ = self.tidy(base.sequence, doubtful).await;
                    return Ok(self.summary(&manifest));
                }
                // It stays until it is replaced, since a prune may have counted on it.
                doubtful.push(name);
            }
            base = Base::load(place).await?;
        }
        Err(Error::Storage(
            "chunks keep vanishing from the place; is something else deleting from it?".into(),
        ))
    }

    fn empty_manifest(&self) -> Manifest {
        Manifest {
            format: Some(FORMAT_VERSION),
            store_id: Some(self.store_id.clone()),
            time: Some(self.time.clone()),
            version: self.snapshot.version().0,
            page_size: self.page_size,
            verified_through: self.verified_through.clone(),
            ..Manifest::default()
        }
    }

    async fn send_fresh(
        &mut self,
        plan: Plan,
        sequence: u64,
        progress: &mut impl FnMut(Progress),
    ) -> Result<Manifest> {
        let Plan { mut manifest, fresh, sources, .. } = plan;
        let pages: u64 = fresh.iter().map(|chunk| chunk.pages.len() as u64).sum();
        let mut done = Progress { done_bytes: 0, total_bytes: pages * self.page_size as u64 };
        let (job, sources, mut transferred_bytes) = (&*self, &sources, 0);
        let planned = |index: u32| std::mem::take(&mut manifest.chunks[index as usize]);
        let planned: Vec<_> = fresh.iter().map(|fresh| fresh.index).map(planned).collect();
        let sends = stream::iter(fresh.into_iter().zip(planned)).map(|(fresh, chunk)| async move {
            job.send(sources, &fresh.pages, chunk, sequence).await.map(|sent| (fresh.index, sent))
        });
        let mut sends = sends.buffer_unordered(CHUNKS_IN_FLIGHT);
        while let Some((index, (chunk, bytes))) = sends.try_next().await? {
            transferred_bytes += bytes;
            done.done_bytes += (chunk.page_checksums.len() * job.page_size) as u64;
            manifest.chunks[index as usize] = chunk;
            progress(done);
        }
        drop(sends);
        self.copied_pages += pages;
        self.transferred_bytes += transferred_bytes;
        Ok(manifest)
    }

    /// `planned` has the checksums that the server has listed. Also returns the bytes that went to the place.
    async fn send(
        &self,
        sources: &[Source],
        pages: &[(usize, u64)],
        planned: Chunk,
        sequence: u64,
    ) -> Result<(Chunk, u64)> {
        let (data, tables, lost) = self.read(sources, pages).await?;
        let page_size = self.page_size;
        let pack =
            move || (seal::seal(&data), data.chunks(page_size).map(seal::page_checksum).collect());
        let (sealed, mut page_checksums): (_, Vec<_>) = blocking(pack).await;
        for &offset in &lost {
            page_checksums[offset as usize] = planned.page_checksums[offset as usize];
        }
        let (checksum, packed) = sealed?;
        let chunk = Chunk { checksum, bytes: packed.len() as u64, page_checksums, lost };
        self.place.require_claimed(&self.store_id).await?;
        // This comes first, so that a prune spares the chunk. It also lets a rerun resume.
        let pending = Manifest { chunks: vec![chunk.clone()], tables, ..self.empty_manifest() };
        let (.., pending_bytes) = self.place.put_manifest(PENDING, sequence, pending).await?;
        self.place
            .objects
            .put(&format!("{CHUNKS}/{}", names::unique(&chunk.checksum)), packed)
            .await?;
        let bytes = pending_bytes + chunk.bytes;
        Ok((chunk, bytes))
    }

    /// Returns the pages' bytes, where each page is among them, and the offsets of the lost ones.
    async fn read(
        &self,
        sources: &[Source],
        pages: &[(usize, u64)],
    ) -> Result<(Vec<u8>, Vec<Table>, Vec<u32>)> {
        let (mut data, mut tables, mut lost) = (Vec::new(), Vec::new(), Vec::new());
        for of_one_table in pages.chunk_by(|a, b| a.0 == b.0) {
            let from @ Source { table: source, .. } = &sources[of_one_table[0].0];
            let numbers = Vec::from_iter(of_one_table.iter().map(|page| page.1));
            let mut table =
                Table { id: source.id.0, family: Some(source.family.0), ..Table::default() };
            for (&first_page, page) in numbers.iter().zip(from.read(&numbers).await?) {
                let offset = (data.len() / self.page_size) as u32;
                let Some((version, bytes)) = page else {
                    lost.push(offset);
                    data.resize(data.len() + self.page_size, 0);
                    continue;
                };
                table.push(Run { first_page, pages: 1, version: version.0, chunk: 0, offset });
                data.extend_from_slice(&bytes);
            }
            tables.push(table);
        }
        Ok((data, tables, lost))
    }

    async fn tidy(&self, sequence: u64, replaced_manifests: Vec<String>) -> Result<()> {
        self.place.objects.delete(MANIFESTS, replaced_manifests).await?;
        let pending = self.place.manifests(PENDING).await?.into_iter();
        let spent = pending.filter(|name| name.sequence <= sequence).map(|name| name.name);
        Ok(self.place.objects.delete(PENDING, spent.collect()).await?)
    }

    fn summary(&self, manifest: &Manifest) -> Summary {
        Summary {
            version: manifest.version,
            time: self.time.clone(),
            tables: manifest.tables.len() as u64,
            named_snapshots: manifest.snapshots.len() as u64,
            pages: manifest.pages(),
            copied_pages: self.copied_pages,
            lost_pages: manifest.lost_pages(),
            transferred_bytes: self.transferred_bytes,
        }
    }
}

/// A version must name one state in a place, and the highest must be the latest.
fn check_history(plan: &Plan, base: &Base) -> Result<()> {
    let Some(latest) = &base.latest else { return Ok(()) };
    let difference = match plan.manifest.version {
        version if version < latest.version => "which is ahead of the store",
        _ if plan.contradicts(base) => "with other contents than the store has at that version",
        _ => return Ok(()),
    };
    Err(Error::Refused(format!(
        "it holds version {}, {difference}, so the store is an older copy of its files; choose an empty place",
        latest.version
    )))
}
