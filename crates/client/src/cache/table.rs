//! What the cache has of one table, and for which snapshots that is right.
//!
//! The one invariant: an image is what the table shows, if it exists, at every version from its `from` up
//! to the later of its `through` and the table's `checked`.

use std::collections::BTreeMap;

use eeva_policy::{FrameId, Op, PageId, PageNo, Request, TableId};
use foldhash::HashMap;

use super::frames::{Frames, Image};
use crate::{TableChanges, Version};

/// As many as a server accepts.
const MAX_OWN_COMMITS: usize = 64;

pub(super) struct CachedTable {
    /// What the policy calls it. Tables of different stores may have one id.
    serial: TableId,
    frames: BTreeMap<u64, FrameId>,
    page_count: u64,
    /// A fork's pages are older than it is, so a snapshot before this may lack the whole table.
    first_seen: Version,
    /// Every change up to this version has been heard of.
    checked: Version,
    /// The last write to each page between `remembered_after` and `checked`. A page that an older snapshot
    /// reads can be kept only if this shows that it has not changed since.
    changes: HashMap<u64, Version>,
    remembered_after: Version,
    /// Those after `checked` whose pages were kept.
    own_commits: Vec<u64>,
    pub last_used: u64,
}

impl CachedTable {
    pub fn new(serial: u32, checked: Version, last_used: u64) -> Self {
        Self {
            serial: TableId(serial),
            frames: BTreeMap::new(),
            page_count: 0,
            first_seen: checked,
            checked,
            changes: HashMap::default(),
            remembered_after: checked,
            own_commits: Vec::new(),
            last_used,
        }
    }

    pub fn known(&self) -> (Version, Vec<u64>) {
        (self.checked, self.own_commits.clone())
    }

    pub fn request(&self, number: u64, op: Op) -> Request {
        let page = PageId { table: self.serial, number: PageNo(number) };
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
        let Image { from, through, .. } = *frames.image(frame);
        let is_shown = (from.max(self.first_seen)..=through.max(self.checked)).contains(&snapshot);
        is_shown.then(|| frames.hit(frame, &self.request(number, op)))
    }

    /// Returns whether the image is worth a new frame. The newest one of a page is the one that stays.
    pub fn offer(&self, frames: &mut Frames, number: u64, image: Image<&[u8]>, op: Op) -> bool {
        let last_change = self.changes.get(&number).copied().unwrap_or(self.remembered_after);
        if image.through < last_change {
            return false;
        }
        let Some(&frame) = self.frames.get(&number) else { return true };
        if frames.image(frame).from <= image.from {
            frames.hit(frame, &self.request(number, op));
            frames.replace(frame, image);
        }
        false
    }

    pub fn note_admitted(&mut self, number: u64, frame: FrameId) {
        self.frames.insert(number, frame);
    }

    pub fn note_evicted(&mut self, number: u64) {
        self.frames.remove(&number);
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
        let Some(table) = changes.table.as_ref().filter(|_| snapshot >= self.checked) else {
            return;
        };
        self.page_count = table.page_count;
        if table.version > self.checked {
            // Nobody asked, so the next who does may still learn which pages it was.
            let Some(since) = since else { return };
            let has_gap = changes.everything || since > self.checked;
            if let Some(cut_to) = if has_gap { Some(0) } else { changes.cut_to } {
                self.frames.split_off(&cut_to).into_values().for_each(|frame| frames.free(frame));
                (self.changes, self.remembered_after) = (HashMap::default(), snapshot);
            }
            changes.written.iter().for_each(|&(page, it)| self.note_write(frames, page, it));
        }
        self.checked = snapshot;
        self.own_commits.retain(|version| *version > snapshot.0);
    }

    fn note_write(&mut self, frames: &mut Frames, number: u64, version: Version) {
        if version > self.remembered_after {
            self.changes.insert(number, version);
        }
        if let Some(&frame) = self.frames.get(&number)
            && frames.image(frame).from < version
        {
            self.frames.remove(&number);
            frames.free(frame);
        }
    }

    pub fn forget_changes(&mut self) {
        (self.changes, self.remembered_after) = (HashMap::default(), self.checked);
    }

    pub fn free(self, frames: &mut Frames) {
        self.frames.into_values().for_each(|frame| frames.free(frame));
        frames.forget_table(self.serial);
    }
}
