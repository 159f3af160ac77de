//! Finding the images that a truncation, a discard, a replacement or a drop has left unreferenced.
//!
//! Two facts save searching most family members. They hold for an image that is newer than its table's
//! last fork or replacement. No other table references it. And the table references it for one continuous
//! range of versions, so if any other catalog has the image, a neighbouring catalog does.

use std::{
    collections::BTreeMap,
    ops::{ControlFlow, RangeInclusive},
    sync::Arc,
};

use eeva_pool::ImageId;

use super::{
    Change, Entry, PageMap, State, TableState, Tables, state::NamedSnapshotState,
    walk::exclusive_images,
};
use crate::{PageNo, Version};

/// Tables as they were before they lost pages.
pub(crate) enum BeforeRemoval {
    Tables(Vec<Arc<TableState>>),
    Snapshot(Arc<NamedSnapshotState>),
}

/// A commit whose removed pages have yet to be visited. The visit can wait, since its result
/// depends only on the state right after the commit.
pub(crate) struct Removal {
    pub(crate) before: BeforeRemoval,
    pub(crate) after: State,
}

impl State {
    /// The tables that `changes` will remove pages from, if any.
    pub(crate) fn before_removal(&self, changes: &[Change]) -> Option<BeforeRemoval> {
        let mut tables = BTreeMap::new();
        for change in changes {
            let (id, first_page) = match *change {
                Change::DropSnapshot { version } => {
                    return self.named.get(&version).cloned().map(BeforeRemoval::Snapshot);
                }
                Change::Drop { table } | Change::Fork { table, .. } => (table, 0),
                Change::Discard { table, ref pages, .. } => (table, pages.start),
                Change::Resize { table, page_count, .. } => (table, page_count),
                _ => continue,
            };
            let table = self.tables.get(id).ok().filter(|table| first_page < table.page_count);
            tables.extend(table.map(|table| (id, table.clone())));
        }
        (!tables.is_empty()).then(|| BeforeRemoval::Tables(tables.into_values().collect()))
    }
}

impl Removal {
    /// Visits each image that has lost its last reference.
    pub(super) fn for_each_image(&self, mut visit: impl FnMut(ImageId)) {
        let (newer, older) = self.neighbours();
        let mut removed: Vec<_> = match &self.before {
            BeforeRemoval::Tables(tables) => tables.iter().collect(),
            BeforeRemoval::Snapshot(named) => named.tables.changed_from(newer).collect(),
        };
        removed.retain(|table| !older.is_some_and(|older| older.has(table)));
        removed.sort_unstable_by_key(|table| table.family);
        for removed in removed.chunk_by(|a, b| a.family == b.family) {
            let mut likely_maps = Vec::new();
            for id in removed.iter().map(|table| table.id).chain([removed[0].family]) {
                let tables = [Some(newer), older].into_iter().flatten();
                let tables = tables.filter_map(|catalog| catalog.get(id).ok());
                likely_maps.extend(tables.map(|table| &table.pages));
            }
            self.visit_family(removed, likely_maps, &mut visit);
        }
    }

    /// The catalogs right after and right before the catalog that has lost the pages.
    fn neighbours(&self) -> (&Tables, Option<&Tables>) {
        let State { tables, named, .. } = &self.after;
        let version = match &self.before {
            BeforeRemoval::Tables(_) => Version(u64::MAX),
            BeforeRemoval::Snapshot(snapshot) => snapshot.version,
        };
        let newer = named.get_next(&version).map_or(tables, |(_, snapshot)| &snapshot.tables);
        (newer, named.get_prev(&version).map(|(_, snapshot)| &snapshot.tables))
    }

    /// No other table shares an image of `table` that is newer than the result.
    fn last_fork(&self, table: &TableState) -> Version {
        // The table may have been forked since, which only the latest state records.
        match (self.after.tables.get(table.id), &self.before) {
            (Ok(now), _) => now.forked_at,
            (Err(_), BeforeRemoval::Tables(_)) => table.forked_at,
            (Err(_), BeforeRemoval::Snapshot(_)) => Version(u64::MAX),
        }
    }

    /// `remaining` are the only maps that can reference an image which is newer than the last fork.
    fn visit_family<'a>(
        &'a self,
        removed: &[&'a Arc<TableState>],
        remaining: Vec<&'a PageMap>,
        mut visit: impl FnMut(ImageId),
    ) {
        let last_fork = removed.iter().map(|table| self.last_fork(table)).max().unwrap_or_default();
        let mut oldest_maybe_shared = None;
        let _ = visit_missing(removed, &remaining, 0, |_, entry| {
            if entry.version() > last_fork {
                visit(entry.written_image());
            } else if oldest_maybe_shared.is_none_or(|oldest| entry.version() < oldest) {
                oldest_maybe_shared = Some(entry.version());
            }
            ControlFlow::Continue(())
        });
        if let Some(oldest) = oldest_maybe_shared {
            self.visit_maybe_shared(removed, remaining, oldest..=last_fork, visit);
        }
    }

    /// Visits the unreferenced images of these versions. Adds more family members to `remaining` each
    /// time that an image is in none of its maps.
    fn visit_maybe_shared<'a>(
        &'a self,
        removed: &[&'a Arc<TableState>],
        mut remaining: Vec<&'a PageMap>,
        versions: RangeInclusive<Version>,
        mut visit: impl FnMut(ImageId),
    ) {
        let mut family_members = self.after.sharing_with(removed[0], *versions.start());
        let mut first_page = 0;
        loop {
            let wanted = 4 * (remaining.len() + 1);
            let more = family_members.by_ref().take(wanted - remaining.len());
            remaining.extend(more.map(|table| &table.pages));
            let has_all_members = remaining.len() < wanted;
            let walk = visit_missing(removed, &remaining, first_page, |page, entry| {
                if !versions.contains(&entry.version()) {
                    return ControlFlow::Continue(());
                }
                if !has_all_members {
                    first_page = page.0;
                    return ControlFlow::Break(());
                }
                visit(entry.written_image());
                ControlFlow::Continue(())
            });
            if walk.is_continue() {
                return;
            }
        }
    }
}

/// Visits the images of `removed` that none of `remaining` has, in page order from `first_page`.
fn visit_missing(
    removed: &[&Arc<TableState>],
    remaining: &[&PageMap],
    first_page: u64,
    mut visit: impl FnMut(PageNo, Entry) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let maps = removed.iter().map(|table| (&table.pages, Some(())));
    let maps = maps.chain(remaining.iter().map(|map| (*map, None)));
    exclusive_images(maps, first_page, |page, entry, ()| visit(page, entry))
}
