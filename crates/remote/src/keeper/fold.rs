//! Taking the log's tail into the root, and writing maps.

use std::sync::Arc;

use eeva_engine::remote::{StateSnapshot, referenced_pages};
use parking_lot::Mutex;
use prost::Message;
use roaring::RoaringTreemap;

use super::{Keeper, merge::Merged, plan, round::Draft};
use crate::{
    Result, blocking,
    format::{Changes, Commits, Head, Map, Root, Term, names},
    link::{Link, Namer},
    log::tail::Tail,
};

impl Keeper {
    /// Folds the batches up to the commit `version`, once there are all of them. Returns false if it
    /// met changes that can't be read.
    pub(super) async fn fold(&mut self, draft: &mut Draft, version: u64) -> Result<bool> {
        let is_covered = |head: &&Arc<Head>| head.status().version <= version;
        let reaches =
            |tail: &Tail| tail.batches().last().is_some_and(|it| it.status().version >= version);
        let batches: Vec<_> = match self.desk.tail.subscribe().wait_for(reaches).await {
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
                tracing::warn!("cannot fold some pages yet: {error}");
            }
        }
        let commits = batches.iter().flat_map(|head| head.commits.iter().cloned());
        self.store_changes(&mut draft.root, Commits { commits: commits.collect() }).await
    }

    /// Adds them to the last changes while those are few, so that a start reads few objects.
    async fn store_changes(&self, root: &mut Root, mut new: Commits) -> Result<bool> {
        let Some(last_version) = new.commits.last().map(|commit| commit.version) else {
            return Ok(true);
        };
        let (link, mut is_whole) = (&self.link, true);
        let last = root.changes_after(self.last_map().version).last();
        let small = last.filter(|last| last.part.raw_bytes < 2 * self.tuning().change_bytes);
        if let Some(&id) = small.and_then(|small| small.part.ids.first()) {
            match link.read_message::<Commits>(id).await {
                Ok(earlier) => {
                    new.commits.splice(..0, earlier.commits);
                    root.changes.pop();
                }
                Err(_) => is_whole = false,
            }
        }
        let (first, last) = (&new.commits[0], &new.commits[new.commits.len() - 1]);
        let has_plain_times = new.commits.is_sorted_by_key(|commit| commit.unix_millis)
            && new.commits.iter().all(|commit| commit.skew_millis == 0);
        let summary = Changes {
            first_version: first.version,
            last_version,
            first_millis: has_plain_times.then_some(first.unix_millis),
            last_millis: has_plain_times.then_some(last.unix_millis),
            ..Changes::default()
        };
        let (encoded, revives_pages) = blocking(move || {
            let revives =
                |changes| referenced_pages(changes).map_or(true, |pages| !pages.is_empty());
            (new.encode_to_vec(), new.commits.iter().any(|commit| revives(&commit.changes)))
        })
        .await;
        let part = link.write_parts(&self.desk.namer, std::iter::once(encoded)).await?;
        root.changes.push(Changes { part, revives_pages, ..summary });
        Ok(is_whole)
    }
}

fn note_batch(Draft { root, passing, .. }: &mut Draft, head: &Head) {
    root.fences.extend(root.folded + 1..head.number);
    root.folded = head.number;
    root.packs.extend(head.packs().cloned());
    passing.push(names::log(head.number));
    passing.extend(head.parcels.iter().map(|pack| pack.name()));
    let (term, last_version) = (head.status().term, head.status().version);
    root.terms.pop_if(|last| last.term == term);
    root.terms.push(Term { term, last_version });
}

/// `root` must have the changes up to the capture, and none after it.
pub(crate) async fn write_map(
    link: &Link,
    namer: &Namer,
    root: &mut Root,
    capture: StateSnapshot,
) -> Result<()> {
    let (version, mut unix_millis) = (capture.version().0, link.tuning().unix_millis());
    // Forks name a page once for each leaf of the map that has it.
    let slots = Arc::new(Mutex::new(RoaringTreemap::new()));
    let counted = slots.clone();
    let count = move |part: &Vec<u8>| {
        counted
            .lock()
            .extend(referenced_pages(part).unwrap_or_default().iter().map(|it| it.slot().0));
    };
    let parts = link.write_parts(namer, capture.map_parts().inspect(count)).await?;
    root.keys = link.write_parts(namer, capture.key_parts()).await?;
    root.keys_forgotten_through = capture.keys_forgotten_through().0;
    if let Some(same) = root.maps.pop_if(|last| last.version == version) {
        unix_millis = same.unix_millis;
    }
    let remote_millis = link.remote_unix_millis().unwrap_or(0);
    root.maps.push(Map { version, unix_millis, pages: slots.lock().len(), parts, remote_millis });
    Ok(())
}
