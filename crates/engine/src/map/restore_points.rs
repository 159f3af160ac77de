//! Making restore points, finding the one for a moment, and measuring them.
//!
//! A restore point is made by the commit that ends its state, as that commit's first change. So it
//! takes no version or sync of its own, and an idle store makes none.

use std::{sync::Arc, time::SystemTime};

use eeva_types::unix_millis;
use humantime::format_rfc3339_millis;

use super::{
    Change, PageMap, RestorePoint, State, TABLE_WEIGHT, TableState, Tables,
    state::NamedSnapshotState,
};
use crate::{Error, Moment, Result, Stamp, Version};

/// A clock may be this far ahead, or step back this far, and count as right.
const TOLERANCE_MILLIS: u64 = 1000;

/// A state that a moment can find: a restore point, or else the latest tables.
#[derive(Clone)]
pub(crate) struct Retained {
    pub(crate) stamp: Stamp,
    /// The last version that has the same tables.
    last_version: Version,
    pub(crate) point: Option<Arc<NamedSnapshotState>>,
}

impl State {
    /// Oldest first, each with its key in [`named`](Self::named).
    pub(crate) fn restore_points(&self) -> impl Iterator<Item = (Version, RestorePoint)> {
        self.named.values().filter_map(|named| Some((named.version, named.point?)))
    }

    pub(crate) fn without_restore_points(&self) -> Self {
        let mut state = self.clone();
        for (version, _) in self.restore_points() {
            state.named.remove(&version);
        }
        state
    }

    /// Puts the commit's stamp before `changes`, and a restore point if one is due. `is_opened` says
    /// that a client has opened this state as a past moment.
    pub(crate) fn add_restore_point(
        &self,
        changes: &mut Vec<Change>,
        is_opened: &mut bool,
        time: SystemTime,
    ) {
        let Some(last) = self.last_change else { return };
        if changes.iter().all(|change| change.table().is_none()) {
            return;
        }
        let next = Stamp { version: self.version, time };
        let is_before_removal = changes.iter().any(|change| match *change {
            Change::Drop { table } | Change::Fork { table, .. } => self.tables.get(table).is_ok(),
            Change::Resize { table, page_count: 0, .. } => {
                self.tables.get(table).is_ok_and(|table| table.page_count > 0)
            }
            _ => false,
        });
        let is_due = std::mem::take(is_opened)
            || is_before_removal
            || unix_millis(last.time) / 1000 != unix_millis(next.time) / 1000;
        let point = is_due.then_some(Change::RestorePoint { next, is_before_removal });
        changes.splice(..0, point.into_iter().chain([Change::Stamp(next)]));
    }

    /// The state to show for `moment`. Its stamp has the version that was asked for, if one was.
    pub(crate) fn find_retained(
        &self,
        moment: Moment,
        now: impl FnOnce() -> SystemTime,
    ) -> Result<Retained> {
        let Some(stamp) = self.last_change else {
            return Err(Error::NotRetained(
                "the store keeps no history, and has only its latest state and its named snapshots; start \
                 the server with --retain to keep some from then on".into(),
            ));
        };
        let points = self.named.values().filter_map(|named| {
            let last_version = Version(named.version.0 - 1);
            Some(Retained { stamp: named.point?.stamp, last_version, point: Some(named.clone()) })
        });
        let latest = Retained { stamp, last_version: self.version, point: None };
        let retained = Vec::from_iter(points.chain([latest]));
        let found = match moment {
            Moment::Version(version) => find_version(&retained, version),
            Moment::Time(time) => find_time(&retained, time, now()),
        };
        found.map_err(Error::NotRetained)
    }

    /// What each restore point adds to the stored map, oldest first.
    pub(crate) fn restore_point_weights(&self) -> Vec<u64> {
        let points = self.named.values().filter(|named| named.point.is_some());
        let weight = |named: &Arc<NamedSnapshotState>| {
            let next = self.named.range(Version(named.version.0 + 1)..).next();
            let next = next.map_or(&self.tables, |(_, next)| &next.tables);
            let tables = named.tables.changed_from(next);
            TABLE_WEIGHT + tables.map(|table| weight_beside(table, next)).sum::<u64>()
        };
        points.map(weight).collect()
    }
}

/// A table that is gone from `next`, or has left its family, is compared with another member.
fn weight_beside(table: &TableState, next: &Tables) -> u64 {
    let itself = next.get(table.id).ok().filter(|later| later.family == table.family);
    let similar = itself.or_else(|| next.of_family(table.family).next());
    TABLE_WEIGHT
        + table.pages.weight_beside(similar.map_or(&PageMap::default(), |similar| &similar.pages))
}

fn describe(Stamp { version, time }: Stamp) -> String {
    format!("version {version}, at {}", format_rfc3339_millis(time))
}

fn begins_later(oldest: &Retained) -> String {
    format!(
        "its history begins with {}; --retain and --retain-size set how much it keeps",
        describe(oldest.stamp)
    )
}

/// An earlier state would be a wrong answer, so a version between two restore points is refused.
fn find_version(retained: &[Retained], version: Version) -> Result<Retained, String> {
    let later = retained.partition_point(|state| state.stamp.version <= version);
    let Some(before) = retained[..later].last() else { return Err(begins_later(&retained[0])) };
    match retained.get(later) {
        _ if version <= before.last_version => {
            Ok(Retained { stamp: Stamp { version, ..before.stamp }, ..before.clone() })
        }
        Some(after) => Err(format!(
            "version {version} is not a restore point; the nearest are {} and {}",
            describe(before.stamp),
            describe(after.stamp)
        )),
        None => Err(format!("its last commit is version {}, not {version}", before.last_version)),
    }
}

fn find_time(retained: &[Retained], time: SystemTime, now: SystemTime) -> Result<Retained, String> {
    let limit = unix_millis(time);
    if limit > unix_millis(now) + TOLERANCE_MILLIS {
        return Err(format!(
            "{} is in the future, since the server's clock says {}; check the time's zone",
            format_rfc3339_millis(eeva_types::time_of(limit)),
            format_rfc3339_millis(now)
        ));
    }
    let millis = |state: &Retained| unix_millis(state.stamp.time);
    let Some(index) = retained.iter().rposition(|state| millis(state) <= limit) else {
        return Err(begins_later(&retained[0]));
    };
    let found = &retained[index];
    match retained[..index].iter().find(|earlier| millis(earlier) > limit + TOLERANCE_MILLIS) {
        None => Ok(found.clone()),
        Some(suspect) => Err(format!(
            "the server's clock was set back, since {} comes before {}; choose a version",
            describe(suspect.stamp),
            describe(found.stamp)
        )),
    }
}
