//! Compacting the log's tail: its pages go into packs, and its commits into objects of changes.

use std::sync::Arc;

use eeva_engine::remote::referenced_pages;
use prost::Message;

use super::{Compactor, manifest::Draft, pack_compaction::Merged, plan};
use crate::{
    Result, blocking,
    format::{Changes, Commit, Commits, Head, Manifest, WriterRun, names},
    log::Tail,
};

impl Compactor {
    /// Waits until the commit `version` is uploaded, and compacts the batches up to there. Returns
    /// false if earlier changes could not be read.
    pub(super) async fn compact_log(&mut self, draft: &mut Draft, version: u64) -> Result<bool> {
        let is_covered = |head: &&Arc<Head>| head.status().version <= version;
        let reaches = |tail: &Tail| tail.last().status().version >= version;
        let batches: Vec<_> = match self.state.tail.subscribe().wait_for(reaches).await {
            Ok(tail) => tail.batches().iter().take_while(is_covered).cloned().collect(),
            Err(_) => Vec::new(),
        };
        for head in &batches {
            note_batch(draft, head);
        }
        let bodies = batches.iter().filter_map(|head| head.body.clone());
        for group in plan::in_groups(bodies, self.tuning()) {
            // A log object whose pages can't be read now stays, as a pack.
            if let Merged::Postponed(error) = self.merge(draft, group, None).await? {
                tracing::warn!("cannot compact some pages yet: {error}");
            }
        }
        let commits = batches.iter().flat_map(|head| head.commits.iter().cloned());
        self.store_changes(&mut draft.manifest, Commits { commits: commits.collect() }).await
    }

    /// Appends `new` to the last object of changes while that is small, so that starts read few.
    async fn store_changes(&self, manifest: &mut Manifest, mut new: Commits) -> Result<bool> {
        let Some(last_version) = new.commits.last().map(|commit| commit.version) else {
            return Ok(true);
        };
        let mut is_whole = true;
        let last = manifest.changes_after(self.last_map().version).last();
        let small = last.filter(|last| last.part.raw_bytes < 2 * self.tuning().change_bytes);
        if let Some(&id) = small.and_then(|small| small.part.ids.first()) {
            match self.client.read_message::<Commits>(id).await {
                Ok(earlier) => {
                    new.commits.splice(..0, earlier.commits);
                    manifest.changes.pop();
                }
                Err(_) => is_whole = false,
            }
        }
        let first = &new.commits[0];
        let last = &new.commits[new.commits.len() - 1];
        let has_plain_times = new.commits.is_sorted_by_key(|commit| commit.unix_millis)
            && new.commits.iter().all(|commit| commit.skew_millis == 0);
        let summary = Changes {
            first_version: first.version,
            last_version,
            first_millis: has_plain_times.then_some(first.unix_millis),
            last_millis: has_plain_times.then_some(last.unix_millis),
            ..Changes::default()
        };
        let revives =
            |commit: &Commit| !referenced_pages(&commit.changes).is_ok_and(|old| old.is_empty());
        let encode = move || (new.encode_to_vec(), new.commits.iter().any(revives));
        let (encoded, revives_pages) = blocking(encode).await;
        let part = self.client.write_parts(&self.state.allocator, std::iter::once(encoded)).await?;
        manifest.changes.push(Changes { part, revives_pages, ..summary });
        Ok(is_whole)
    }
}

fn note_batch(Draft { manifest, deletable, .. }: &mut Draft, head: &Head) {
    manifest.fences.extend(manifest.compacted_through + 1..head.number);
    manifest.compacted_through = head.number;
    manifest.packs.extend(head.packs().cloned());
    deletable.push(names::log(head.number));
    deletable.extend(head.staged_packs.iter().map(|pack| pack.name()));
    let run = WriterRun { id: head.status().writer_run, last_version: head.status().version };
    manifest.runs.pop_if(|last| last.id == run.id);
    manifest.runs.push(run);
}
