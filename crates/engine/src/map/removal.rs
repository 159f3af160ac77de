//! Finding the images that a cut or a drop has left without a user.
//!
//! Two facts spare most relatives a look. A table has an image for one unbroken span of versions, so if
//! any other catalog has it in that table, a neighbouring one does. And no other table has an image that
//! is newer than the table's last fork.

use std::{
    collections::BTreeMap,
    ops::{ControlFlow, RangeInclusive},
    sync::Arc,
};

use eeva_pool::ImageId;

use super::{Change, Entry, PageMap, State, TableState, Tables, state::Named, walk::sole_images};
use crate::{PageNo, Version};

/// Tables as they were before they were cut or dropped.
pub(crate) enum Shrunk {
    Tables(Vec<Arc<TableState>>),
    Snapshot(Arc<Named>),
}

/// A cut or a drop whose pages have yet to be looked at. That can wait, since it is judged by the
/// state that it left, whatever follows.
pub(crate) struct Removal {
    pub(crate) before: Shrunk,
    pub(crate) after: State,
}

impl State {
    /// What the cuts and drops among `changes` will take pages from, if anything.
    pub(crate) fn shrunk_by(&self, changes: &[Change]) -> Option<Shrunk> {
        let mut tables = BTreeMap::new();
        for change in changes {
            let (id, page_count) = match *change {
                Change::DropSnapshot { version } => {
                    return self.named.get(&version).cloned().map(Shrunk::Snapshot);
                }
                Change::Drop { table } => (table, 0),
                Change::Resize { table, page_count, .. } => (table, page_count),
                _ => continue,
            };
            let table = self.tables.get(id).ok().filter(|table| page_count < table.page_count);
            tables.extend(table.map(|table| (id, table.clone())));
        }
        (!tables.is_empty()).then(|| Shrunk::Tables(tables.into_values().collect()))
    }
}

impl Removal {
    /// Visits each image that has lost its last user.
    pub(super) fn for_each_image(&self, mut visit: impl FnMut(ImageId)) {
        let (newer, older) = self.neighbours();
        let mut gone: Vec<_> = match &self.before {
            Shrunk::Tables(tables) => tables.iter().collect(),
            Shrunk::Snapshot(named) => named.tables.unlike(newer).collect(),
        };
        gone.retain(|table| !older.is_some_and(|older| older.has(table)));
        gone.sort_unstable_by_key(|table| table.family);
        for gone in gone.chunk_by(|a, b| a.family == b.family) {
            let mut likely_users = Vec::new();
            for id in gone.iter().map(|table| table.id).chain([gone[0].family]) {
                let tables = [Some(newer), older].into_iter().flatten();
                let tables = tables.filter_map(|catalog| catalog.get(id).ok());
                likely_users.extend(tables.map(|table| &table.pages));
            }
            self.visit_family(gone, likely_users, |entry| {
                entry.image().into_iter().for_each(&mut visit)
            });
        }
    }

    /// The catalogs right after and right before the one that has lost the pages.
    fn neighbours(&self) -> (&Tables, Option<&Tables>) {
        let State { tables, named, .. } = &self.after;
        let version = match &self.before {
            Shrunk::Tables(_) => Version(u64::MAX),
            Shrunk::Snapshot(snapshot) => snapshot.version,
        };
        let newer = named.get_next(&version).map_or(tables, |(_, snapshot)| &snapshot.tables);
        (newer, named.get_prev(&version).map(|(_, snapshot)| &snapshot.tables))
    }

    /// No other table has an image of this one's that is newer than this.
    fn last_fork(&self, table: &TableState) -> Version {
        match self.before {
            Shrunk::Tables(_) => table.forked_at,
            // It may have been forked after the snapshot, which only the latest state records.
            Shrunk::Snapshot(_) => {
                self.after.tables.get(table.id).map_or(Version(u64::MAX), |now| now.forked_at)
            }
        }
    }

    /// `left` are the maps that decide for every image which is newer than the last fork.
    fn visit_family<'a>(
        &'a self,
        gone: &[&'a Arc<TableState>],
        left: Vec<&'a PageMap>,
        mut visit: impl FnMut(Entry),
    ) {
        let last_fork = gone.iter().map(|table| self.last_fork(table)).max().unwrap_or_default();
        let mut oldest_in_doubt = None;
        let _ = lacking(gone, &left, 0, |_, entry| {
            if entry.version() > last_fork {
                visit(entry);
            } else if oldest_in_doubt.is_none_or(|oldest| entry.version() < oldest) {
                oldest_in_doubt = Some(entry.version());
            }
            ControlFlow::Continue(())
        });
        if let Some(oldest) = oldest_in_doubt {
            self.visit_doubtful(gone, left, oldest..=last_fork, visit);
        }
    }

    /// Decides for the images of these versions. It takes more relatives into `left` each time that those
    /// so far lack one.
    fn visit_doubtful<'a>(
        &'a self,
        gone: &[&'a Arc<TableState>],
        mut left: Vec<&'a PageMap>,
        versions: RangeInclusive<Version>,
        mut visit: impl FnMut(Entry),
    ) {
        let mut family_members = self.after.sharing_with(gone[0], *versions.start());
        let mut first_page = 0;
        loop {
            let wanted = 4 * (left.len() + 1);
            left.extend(
                family_members.by_ref().take(wanted - left.len()).map(|table| &table.pages),
            );
            let has_all_relatives = left.len() < wanted;
            let walk = lacking(gone, &left, first_page, |page, entry| {
                if !versions.contains(&entry.version()) {
                    return ControlFlow::Continue(());
                }
                if !has_all_relatives {
                    first_page = page.0;
                    return ControlFlow::Break(());
                }
                visit(entry);
                ControlFlow::Continue(())
            });
            if walk.is_continue() {
                return;
            }
        }
    }
}

/// Visits the images of `gone` that none of `left` has, in page order from `first_page`.
fn lacking(
    gone: &[&Arc<TableState>],
    left: &[&PageMap],
    first_page: u64,
    mut visit: impl FnMut(PageNo, Entry) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let maps = gone.iter().map(|table| (&table.pages, Some(())));
    let maps = maps.chain(left.iter().map(|map| (*map, None)));
    sole_images(maps, first_page, |page, entry, ()| visit(page, entry))
}
