//! The cached pages of one table, and the versions for which they are valid.
//!
//! Invariant: an image is what the table shows, if the table exists, at every version from the
//! image's `valid_from` through the later of its `valid_through` and the table's `validated`.

use std::collections::BTreeMap;

use eeva_policy::{FrameId, Op, Request};
use eeva_types::{PageId, PageNo, TableId, Version};
use foldhash::HashMap;

use super::frames::{Frames, Image};
use crate::TableChanges;

/// As many as a server accepts.
const MAX_OWN_COMMITS: usize = 64;

#[derive(Default)]
pub(super) struct CachedTable {
    /// The table's id for the eviction policy. Tables of different stores may share their real id.
    policy_id: TableId,
    /// The frame of each cached page, by page number.
    pub frames: BTreeMap<u64, FrameId>,
    page_count: u64,
    /// A fork's pages are older than the fork, so an earlier snapshot may lack the whole table.
    first_seen: Version,
    /// Every change up to this version has been applied to the cache.
    validated: Version,
    /// The last write to each page between `remembered_after` and `validated`. A page that an older
    /// snapshot reads is cached only if this map shows that the page has not changed since.
    changes: HashMap<u64, Version>,
    remembered_after: Version,
    /// The client's own commits after `validated` whose pages were cached.
    own_commits: Vec<u64>,
    pub last_used: u64,
}

impl CachedTable {
    pub fn new(policy_id: u32, validated: Version, last_used: u64) -> Self {
        Self {
            policy_id: TableId(policy_id),
            first_seen: validated,
            validated,
            remembered_after: validated,
            last_used,
            ..Self::default()
        }
    }

    pub fn validated(&self) -> (Version, Vec<u64>) {
        (self.validated, self.own_commits.clone())
    }

    pub fn request(&self, number: u64, op: Op) -> Request {
        let page = PageId { table: self.policy_id, number: PageNo(number) };
        Request::new(page, op, self.page_count.max(number.saturating_add(1)))
    }

    pub fn get<'a>(
        &self,
        frames: &'a mut Frames,
        number: u64,
        snapshot: Version,
        op: Op,
    ) -> Option<&'a Image> {
        let frame = *self.frames.get(&number)?;
        let Image { valid_from, valid_through, .. } = *frames.image(frame);
        let valid = valid_from.max(self.first_seen)..=valid_through.max(self.validated);
        if !valid.contains(&snapshot) {
            return None;
        }
        Some(frames.hit(frame, &self.request(number, op)))
    }

    /// Stores the image in the page's frame, unless a newer image is cached or known to exist.
    /// Returns `true` if the image should be stored and the page has no frame.
    pub fn offer(&self, frames: &mut Frames, number: u64, image: Image<&[u8]>, op: Op) -> bool {
        let last_change = self.changes.get(&number).copied().unwrap_or(self.remembered_after);
        if image.valid_through < last_change {
            return false;
        }
        let Some(&frame) = self.frames.get(&number) else { return true };
        if frames.image(frame).valid_from <= image.valid_from {
            frames.hit(frame, &self.request(number, op));
            frames.replace(frame, image);
        }
        false
    }

    pub fn note_own_commit(&mut self, version: Version) {
        if self.own_commits.last() != Some(&version.0) && self.own_commits.len() < MAX_OWN_COMMITS {
            self.own_commits.push(version.0);
        }
    }

    /// Replies may come in any order, so `changes` may overlap what is known, or add nothing.
    pub fn catch_up(
        &mut self,
        frames: &mut Frames,
        snapshot: Version,
        since: Option<Version>,
        changes: &TableChanges,
    ) {
        let Some(table) = &changes.table else { return };
        if snapshot < self.validated {
            return;
        }
        self.page_count = table.page_count;
        if table.version > self.validated {
            // The server was not asked which pages changed. The next `Begin` can still ask.
            let Some(since) = since else { return };
            let has_gap = changes.everything || since > self.validated;
            if let Some(cut_to) = if has_gap { Some(0) } else { changes.cut_to } {
                for frame in self.frames.split_off(&cut_to).into_values() {
                    frames.free(frame);
                }
                self.changes = HashMap::default();
                self.remembered_after = snapshot;
            }
            for &(page, version) in &changes.written {
                self.note_write(frames, page, version);
            }
        }
        self.validated = snapshot;
        self.own_commits.retain(|version| *version > snapshot.0);
    }

    fn note_write(&mut self, frames: &mut Frames, number: u64, version: Version) {
        if version > self.remembered_after {
            self.changes.insert(number, version);
        }
        if let Some(&frame) = self.frames.get(&number)
            && frames.image(frame).valid_from < version
        {
            self.frames.remove(&number);
            frames.free(frame);
        }
    }

    pub fn forget_changes(&mut self) {
        self.changes = HashMap::default();
        self.remembered_after = self.validated;
    }

    pub fn free(self, frames: &mut Frames) {
        for frame in self.frames.into_values() {
            frames.free(frame);
        }
        frames.forget_table(self.policy_id);
    }
}
