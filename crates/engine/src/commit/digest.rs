//! Hashing a commit's request. Digests are stored, so the result must never change.

use std::ops::Range;

use super::request::{Condition, Resize};
use crate::{
    Moment, PageId, SnapshotId, TableId, Version, format::checksum, map::Digest, unix_millis,
};

/// Gives the same digest however the commit is divided into parts.
#[derive(Default)]
pub(super) struct Digester {
    writes: u64,
    resizes: u64,
    discards: u64,
    /// A sum, since the order of conditions does not matter.
    conditions: u64,
}

fn hash(fields: [u64; 4]) -> u64 {
    checksum(fields.map(u64::to_le_bytes).as_flattened())
}

/// The calls that change the catalog. Their numbers are part of the digests.
#[derive(Clone, Copy)]
pub(super) enum CatalogCall {
    CreateTable = 1,
    RenameTable = 2,
    DropTable = 3,
    Fork = 4,
    Replace = 5,
    CreateSnapshot = 6,
    DropSnapshot = 7,
}

impl CatalogCall {
    /// `arguments` are the tables and the names that the call was given.
    pub(super) fn digest(self, arguments: &[(TableId, &str)]) -> Digest {
        let add = |sum, &(table, name): &(TableId, &str)| {
            hash([sum, self as u64, table.0.into(), checksum(name.as_bytes())])
        };
        Digest::new(arguments.iter().fold(0, add)).unwrap_or(Digest::MIN)
    }
}

/// Adds a fork's source to its digest. With a moment, the snapshot is left out, since a resend may have
/// another.
pub(super) fn source_digest(
    digest: Digest,
    at: Option<Moment>,
    snapshot: Option<SnapshotId>,
) -> Digest {
    let [kind, value] = match at {
        Some(Moment::Version(version)) => [1, version.0],
        Some(Moment::Time(time)) => [2, unix_millis(time)],
        None => [0, snapshot.map_or(0, |id| id.0)],
    };
    Digest::new(hash([digest.get(), kind, value, 0])).unwrap_or(Digest::MIN)
}

impl Digester {
    /// `page_hash` is the whole 64-bit checksum of the page.
    pub(super) fn add_write(&mut self, page: PageId, page_hash: u64) {
        self.writes = hash([self.writes, page.table.0.into(), page.number.0, page_hash]);
    }

    pub(super) fn add_resize(&mut self, Resize { table, page_count, length }: Resize) {
        self.resizes = hash([self.resizes, table.0.into(), page_count, length.unwrap_or(0)]);
    }

    pub(super) fn add_discard(&mut self, table: TableId, pages: &Range<u64>) {
        self.discards = hash([self.discards, table.0.into(), pages.start, pages.end]);
    }

    pub(super) fn add_condition(&mut self, condition: Condition) {
        let fields = match condition {
            Condition::Page(page, Version(version)) => {
                [1, page.table.0.into(), page.number.0, version]
            }
            Condition::Table(table, Version(version)) => [2, table.0.into(), 0, version],
            Condition::Size(table, page_count) => [3, table.0.into(), 0, page_count],
        };
        self.conditions = self.conditions.wrapping_add(hash(fields));
    }

    pub(super) fn finish(&self) -> Digest {
        Digest::new(hash([self.writes, self.resizes, self.conditions, self.discards]))
            .unwrap_or(Digest::MIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PageNo;

    #[test]
    fn a_digest_stays_what_stores_have_recorded() {
        let mut digester = Digester::default();
        let table = TableId(1);
        let page = PageId { table, number: PageNo(2) };
        digester.add_write(page, 3);
        digester.add_resize(Resize { table, page_count: 4, length: None });
        digester.add_condition(Condition::Page(page, Version(5)));
        digester.add_condition(Condition::Table(table, Version(6)));
        digester.add_condition(Condition::Size(table, 7));
        assert_eq!(digester.finish().get(), 11_515_160_155_538_346_208);
    }
}
