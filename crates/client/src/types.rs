//! The values that calls take and return.

use std::time::Duration;

use bytes::Bytes;
use eeva_proto as proto;
use eeva_types::{Table, TableId, Version};
use serde::Serialize;

use crate::{Error, Result};

/// When a commit is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once the commit would survive a power cut.
    #[default]
    Synced,
    /// Once the commit is in memory. A crash may lose such commits, whole and newest first.
    Buffered,
}

impl Durability {
    pub(crate) fn to_wire(self) -> i32 {
        match self {
            Self::Synced => proto::Durability::Synced.into(),
            Self::Buffered => proto::Durability::Buffered.into(),
        }
    }
}

pub(crate) fn table_from_wire(table: Option<proto::Table>) -> Result<Table> {
    let wire = table.ok_or_else(|| Error::bad_reply("it names no table"))?;
    let proto::Table { id, name, page_count, version, family, .. } = wire;
    let mut table = Table::new(TableId(id), name, page_count, Version(version), TableId(family));
    table.parent = (wire.parent != 0).then_some(TableId(wire.parent));
    table.replaced_at = Version(wire.replaced_at);
    table.length = wire.length;
    Ok(table)
}

/// What has happened to a table. A page that no field names is unchanged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableChanges {
    /// The table's id.
    pub id: TableId,
    /// `None` if the table has been dropped, or never existed.
    pub table: Option<Table>,
    /// Any page may have changed: after a replacement, a restart, a failover or more changes than a
    /// message holds.
    pub everything: bool,
    /// A truncation or a discard may have removed any pages from here on, even if the table has grown
    /// again.
    pub cut_to: Option<u64>,
    /// The pages written, in order, each with its current version.
    pub written: Vec<(u64, Version)>,
}

impl TableChanges {
    pub(crate) fn from_wire(changes: proto::TableChanges) -> Result<Self> {
        let written = changes.written.iter().map(|page| (page.number, Version(page.version)));
        Ok(Self {
            id: TableId(changes.id),
            table: changes.table.map(Some).map(table_from_wire).transpose()?,
            everything: changes.everything,
            cut_to: changes.cut_to,
            written: written.collect(),
        })
    }
}

/// One page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The page's number in its table.
    pub number: u64,
    /// The last commit that wrote the page or replaced its table, or 0 if the page is unwritten.
    pub version: Version,
    /// The low 32 bits of the XXH3-64 of its bytes, in a scan of
    /// [versions only](crate::ScanRange::versions_only).
    pub checksum: Option<u32>,
    /// The id of the page's image, also only in such a scan. Within one open snapshot and the named
    /// snapshots in it, two written pages have the same id exactly if they are shared.
    pub image: Option<u64>,
    /// The commit that wrote the image, also only in such a scan, if `version` is that of the table's
    /// replacement instead. It is the same in every table that shares the image.
    pub image_version: Option<Version>,
    /// The page's bytes. They share the buffer that the reply arrived in, of up to a few MiB, so a
    /// long-lived cache should copy them.
    pub data: Bytes,
}

pub(crate) fn is_zeros(bytes: &[u8]) -> bool {
    // Comparing slices is a `memcmp`, which is many times faster than a loop over the bytes.
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}

pub(crate) static ZEROS: [u8; 8192] = [0; 8192];

/// The pages of one read, or of one step of a scan.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pages {
    /// In the order asked for.
    pub pages: Vec<Page>,
    /// How many of them the server's buffer pool already held.
    pub hits: u64,
    /// How many of them came from the client's [cache](crate::Cache) instead.
    pub cached: u64,
}

impl Pages {
    /// Checks lengths here, so that callers may index into a page.
    pub(crate) fn from_wire(pages: Vec<proto::Page>, hits: u32, page_bytes: usize) -> Result<Self> {
        if pages.iter().any(|page| page.data.len() != page_bytes) {
            return Err(Error::bad_reply("a page has the wrong length"));
        }
        let pages = pages.into_iter().map(|page| Page {
            number: page.number,
            version: Version(page.version),
            checksum: page.checksum,
            image: page.image,
            image_version: page.image_version.map(Version),
            data: page.data,
        });
        Ok(Self { pages: pages.collect(), hits: hits.into(), cached: 0 })
    }
}

/// A server's identity and limits.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// The length of every page, in bytes.
    pub page_size: usize,
    /// The largest request. The client sends larger commits in parts.
    pub max_message_bytes: usize,
    /// The most pages in one request. The client splits longer reads.
    pub max_pages_per_read: usize,
    /// The largest commit.
    pub max_commit_bytes: u64,
    /// The longest table.
    pub max_pages_per_table: u64,
    /// The server's release.
    pub server_version: String,
    /// The eviction policy.
    pub policy: String,
    /// `uring`, `sync` or `mixed`.
    pub io_backend: String,
    /// Versions and table ids mean something only within one store.
    pub store_id: Bytes,
    /// Differs between any two starts of a server.
    pub run_id: u64,
    /// The latest commit that the server showed.
    pub version: Version,
    /// Rises with each writer of a remote, and is 0 without a remote. A replica gives its writer's.
    pub epoch: u64,
    /// Whether the server's remote storage failed or was slow.
    pub is_remote_down: bool,
    /// `None` if the server was the writer.
    pub replica: Option<ReplicaInfo>,
}

impl Info {
    pub(crate) fn from_wire(info: proto::GetInfoResponse) -> Result<Self> {
        if !(1..=info.max_message_bytes / 2).contains(&info.page_size)
            || info.max_pages_per_read == 0
        {
            return Err(Error::bad_reply("its limits leave no room for a page"));
        }
        Ok(Self {
            page_size: info.page_size as usize,
            max_message_bytes: info.max_message_bytes as usize,
            max_pages_per_read: info.max_pages_per_read as usize,
            max_commit_bytes: info.max_commit_bytes,
            max_pages_per_table: info.max_pages_per_table,
            server_version: info.server_version,
            policy: info.policy,
            io_backend: info.io_backend,
            store_id: info.store_id,
            run_id: info.run_id,
            version: Version(info.version),
            epoch: info.epoch,
            is_remote_down: info.is_remote_down,
            replica: info.replica.map(ReplicaInfo::from_wire),
        })
    }
}

/// A replica's replication status.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaInfo {
    /// The address that the writer advertises, if known.
    pub writer_address: Option<String>,
    /// Whether the writer had just been heard from, and could commit.
    pub hears_writer: bool,
    /// How long ago the replica was last known to have all that the remote has.
    pub lag: Duration,
    /// Whether the lag exceeded `--max-lag`.
    pub is_too_far_behind: bool,
    /// Whether the replica takes over by itself from a silent writer.
    pub is_standby: bool,
}

impl ReplicaInfo {
    pub(crate) fn from_wire(info: proto::ReplicaInfo) -> Self {
        Self {
            writer_address: Some(info.writer_address).filter(|address| !address.is_empty()),
            hears_writer: info.hears_writer,
            lag: Duration::from_millis(info.lag_ms),
            is_too_far_behind: info.is_too_far_behind,
            is_standby: info.is_standby,
        }
    }
}

/// A server's counters since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// Gets of pages that were in the pool.
    pub get_hits: u64,
    /// Gets of pages that were not.
    pub get_misses: u64,
    /// Scanned pages that were in the pool.
    pub scan_hits: u64,
    /// Scanned pages that were not.
    pub scan_misses: u64,
    /// Writes to pages that were in the pool.
    pub write_hits: u64,
    /// Writes to pages that were not.
    pub write_misses: u64,
    /// Pages evicted from the pool.
    pub evictions: u64,
    /// Commits applied.
    pub commits: u64,
    /// Commits refused because a condition did not hold.
    pub conflicts: u64,
    /// The size of the pool, in pages.
    pub frames: u64,
    /// Frames that wait to be written back now.
    pub dirty_frames: u64,
    /// The size of the data file now.
    pub data_file_bytes: u64,
    /// The part of the data file that holds pages, old versions or the map. The rest is reused.
    pub used_bytes: u64,
    /// The size of the WAL now.
    pub log_bytes: u64,
    /// The free space of the server's file system, if known.
    pub disk_free_bytes: Option<u64>,
    /// About how much more the store can hold, if that is known and has a limit.
    pub available_bytes: Option<u64>,
    /// Pages that the server's scrub has found damaged, and that are still in use.
    pub damaged_pages: u64,
}

impl Stats {
    pub(crate) fn from_wire(stats: proto::GetStatsResponse) -> Self {
        Self {
            get_hits: stats.get_hits,
            get_misses: stats.get_misses,
            scan_hits: stats.scan_hits,
            scan_misses: stats.scan_misses,
            write_hits: stats.write_hits,
            write_misses: stats.write_misses,
            evictions: stats.evictions,
            commits: stats.commits,
            conflicts: stats.conflicts,
            frames: stats.frames,
            dirty_frames: stats.dirty_frames,
            data_file_bytes: stats.data_file_bytes,
            used_bytes: stats.used_bytes,
            log_bytes: stats.log_bytes,
            disk_free_bytes: stats.disk_free_bytes,
            available_bytes: stats.available_bytes,
            damaged_pages: stats.damaged_pages,
        }
    }
}
