//! Makes a backup: plans from page versions and checksums, uploads what changed, writes the
//! manifest, and confirms that no prune has deleted a chunk meanwhile. `prune.rs` has the protocol.

use std::time::{Duration, SystemTime};

use eeva_client::{Client, Snapshot};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    CHUNKS_IN_FLIGHT, Error, Repository, Result, Summary,
    baseline::Baseline,
    blocking, codec,
    inventory::Inventory,
    manifest::{Chunk, FORMAT_VERSION, Manifest, Run, Table},
    names::{self, CHUNKS, MANIFESTS, PENDING},
    plan::{NewChunk, NewPage, Plan},
    source::TableSource,
};

/// A retry uploads again the chunks that a concurrent prune deleted during the previous attempt.
const MAX_ATTEMPTS: usize = 5;
const SNAPSHOT_RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

/// Copies the server's store, as of one durable commit, while the server goes on serving.
///
/// Uploads only the pages that are in neither the latest backup nor an interrupted one since, or
/// whose chunk is missing or damaged. Some of the old chunks are read back to find such damage.
/// Pages that the server can't read are left out: see [`Summary::lost_pages`].
/// `progress` gets the bytes of pages uploaded so far, and their total.
pub async fn back_up(
    client: &Client,
    repo: &Repository,
    mut progress: impl FnMut(u64, u64),
) -> Result<Summary> {
    let store_id: String =
        client.info().store_id.iter().map(|byte| format!("{byte:02x}")).collect();
    repo.claim(&store_id).await?;
    let mut baseline = Baseline::load(repo).await?;
    let verified_through = baseline.verify_some(repo).await?;
    let snapshot = client.lasting_snapshot().await?;
    let job = Job {
        repo,
        snapshot: &snapshot,
        store_id,
        verified_through,
        time: names::format_time(SystemTime::now()),
        page_size: client.page_size(),
        copied_pages: 0,
        transferred_bytes: 0,
    };
    tokio::select! {
        summary = job.run(baseline, &mut progress) => summary,
        never = keep_alive(&snapshot) => match never {},
    }
}

/// Renews the snapshot, since one slow upload can outlast the server's idle timeout for snapshots.
async fn keep_alive(snapshot: &Snapshot) -> std::convert::Infallible {
    loop {
        tokio::time::sleep(SNAPSHOT_RENEWAL_INTERVAL).await;
        // Any reply renews the snapshot. The backup's own reads report a failure.
        let _ = snapshot.table("-").await;
    }
}

struct Job<'a> {
    repo: &'a Repository,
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
        mut self,
        mut baseline: Baseline,
        progress: &mut impl FnMut(u64, u64),
    ) -> Result<Summary> {
        let repo = self.repo;
        let mut unconfirmed = Vec::new();
        for attempt in 0..MAX_ATTEMPTS {
            let manifest = self.empty_manifest();
            let plan = Plan::build(self.snapshot, &baseline, manifest, repo.chunk_bytes).await?;
            if attempt == 0 {
                check_history(&plan, &baseline)?;
            }
            let manifest = self.upload_new_chunks(plan, baseline.sequence, progress).await?;
            repo.require_claimed(&self.store_id).await?;
            // Checking first as well makes it rare to write a manifest that cannot be restored.
            if Inventory::list_with_delete_lists(repo).await?.has_all_of(&manifest) {
                let (manifest, name, bytes) =
                    repo.put_manifest(MANIFESTS, baseline.sequence, manifest).await?;
                self.transferred_bytes += bytes;
                if Inventory::list_with_delete_lists(repo).await?.has_all_of(&manifest) {
                    unconfirmed.retain(|other| *other != name);
                    // Best effort: a backup may lack the right to delete, and a prune does this
                    // too.
                    let _ = self.clean_up(baseline.sequence, unconfirmed).await;
                    let Self { time, copied_pages, transferred_bytes, .. } = self;
                    return Ok(Summary::new(&manifest, time, copied_pages, transferred_bytes));
                }
                // Keep the manifest until a retry replaces it: a prune may have counted on it.
                unconfirmed.push(name);
            }
            baseline = Baseline::load(repo).await?;
        }
        Err(Error::Storage(
            "chunks keep vanishing from the repository; is something else deleting from it?".into(),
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

    async fn upload_new_chunks(
        &mut self,
        plan: Plan,
        sequence: u64,
        progress: &mut impl FnMut(u64, u64),
    ) -> Result<Manifest> {
        let Plan { mut manifest, new_chunks, sources, .. } = plan;
        let pages: u64 = new_chunks.iter().map(|chunk| chunk.pages.len() as u64).sum();
        let total_bytes = pages * self.page_size as u64;
        let mut done_bytes = 0;
        let mut transferred_bytes = 0;
        let job = &*self;
        let sources = &sources;
        let take_planned =
            |new: &NewChunk| std::mem::take(&mut manifest.chunks[new.index as usize]);
        let planned: Vec<_> = new_chunks.iter().map(take_planned).collect();
        let upload = |(new, planned): (NewChunk, Chunk)| async move {
            let uploaded = job.upload_chunk(sources, &new.pages, planned, sequence).await?;
            Ok::<_, Error>((new.index, uploaded))
        };
        let uploads = stream::iter(new_chunks.into_iter().zip(planned)).map(upload);
        let mut uploads = uploads.buffer_unordered(CHUNKS_IN_FLIGHT);
        while let Some((index, (chunk, bytes))) = uploads.try_next().await? {
            transferred_bytes += bytes;
            done_bytes += (chunk.page_checksums.len() * job.page_size) as u64;
            manifest.chunks[index as usize] = chunk;
            progress(done_bytes, total_bytes);
        }
        drop(uploads);
        self.copied_pages += pages;
        self.transferred_bytes += transferred_bytes;
        Ok(manifest)
    }

    /// `planned` has the page checksums that the server listed. Also returns the bytes uploaded.
    async fn upload_chunk(
        &self,
        sources: &[TableSource],
        pages: &[NewPage],
        planned: Chunk,
        sequence: u64,
    ) -> Result<(Chunk, u64)> {
        let (data, tables, lost) = self.read(sources, pages).await?;
        let page_size = self.page_size;
        let encode = move || {
            (codec::encode(&data), data.chunks(page_size).map(codec::page_checksum).collect())
        };
        let (encoded, mut page_checksums): (_, Vec<_>) = blocking(encode).await;
        for &offset in &lost {
            page_checksums[offset as usize] = planned.page_checksums[offset as usize];
        }
        let (checksum, compressed) = encoded?;
        let chunk = Chunk { checksum, bytes: compressed.len() as u64, page_checksums, lost };
        self.repo.require_claimed(&self.store_id).await?;
        // Write the pending record first, so that a prune keeps the chunk and a rerun reuses it.
        let pending = Manifest { chunks: vec![chunk.clone()], tables, ..self.empty_manifest() };
        let (.., pending_bytes) = self.repo.put_manifest(PENDING, sequence, pending).await?;
        let path = format!("{CHUNKS}/{}", names::unique(&chunk.checksum));
        self.repo.objects.put(&path, compressed).await?;
        let bytes = pending_bytes + chunk.bytes;
        Ok((chunk, bytes))
    }

    /// Returns the chunk's contents, the runs that locate its pages, and the offsets of lost pages.
    async fn read(
        &self,
        sources: &[TableSource],
        pages: &[NewPage],
    ) -> Result<(Vec<u8>, Vec<Table>, Vec<u32>)> {
        let mut data = Vec::new();
        let mut tables = Vec::new();
        let mut lost = Vec::new();
        for table_pages in pages.chunk_by(|a, b| a.source == b.source) {
            let source = &sources[table_pages[0].source];
            let numbers = Vec::from_iter(table_pages.iter().map(|page| page.number));
            let mut table = Table::without_pages(&source.table);
            for (new, page) in table_pages.iter().zip(source.read(&numbers).await?) {
                let offset = (data.len() / self.page_size) as u32;
                let Some(page) = page else {
                    lost.push(offset);
                    data.resize(data.len() + self.page_size, 0);
                    continue;
                };
                let NewPage { number: first_page, image_version: version, .. } = *new;
                table.push(Run { first_page, pages: 1, version, chunk: 0, offset });
                data.extend_from_slice(&page.data);
            }
            tables.push(table);
        }
        Ok((data, tables, lost))
    }

    async fn clean_up(&self, sequence: u64, replaced_manifests: Vec<String>) -> Result<()> {
        self.repo.objects.delete(MANIFESTS, replaced_manifests).await?;
        let pending = self.repo.manifests(PENDING).await?.into_iter();
        let obsolete = pending.filter(|name| name.sequence <= sequence).map(|name| name.name);
        Ok(self.repo.objects.delete(PENDING, obsolete.collect()).await?)
    }
}

/// Refuses a rolled-back store: a version must name one state, and the highest must be the latest.
fn check_history(plan: &Plan, baseline: &Baseline) -> Result<()> {
    let Some(latest) = &baseline.latest else { return Ok(()) };
    let conflict = match plan.manifest.version {
        version if version < latest.version => "which is ahead of the store",
        _ if plan.contradicts(baseline) => "with other contents than the store has at that version",
        _ => return Ok(()),
    };
    Err(Error::Refused(format!(
        "it holds version {}, {conflict}, so the store is an older copy of its files; choose an empty location",
        latest.version
    )))
}
