//! The values that calls take and return.

use bytes::Bytes;
use eeva_proto as proto;
pub use eeva_types::{TableId, Version};
use serde::Serialize;

use crate::{Error, ReplicaInfo, Result};

/// Why a page is wanted. The server's eviction policy rewards the two differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// An index or point look-up.
    #[default]
    Get,
    /// Part of a sequential pass.
    Scan,
}

impl Access {
    pub(crate) fn to_wire(self) -> i32 {
        match self {
            Self::Get => proto::Access::Get.into(),
            Self::Scan => proto::Access::Scan.into(),
        }
    }
}

/// When a commit is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// Once it would survive a power cut.
    #[default]
    Synced,
    /// Once it is in memory. A crash may lose the newest such commits: whole, and newest first.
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

/// A table as it was when looked up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Table {
    /// What reads and commits call it.
    pub id: TableId,
    /// What people call it.
    pub name: String,
    /// Its length, counting pages never written.
    pub page_count: u64,
    /// The last commit that changed it.
    pub version: Version,
    /// The id of the table from which it descends by forks, or its own.
    pub family: TableId,
}

impl Table {
    pub(crate) fn from_wire(table: Option<proto::Table>) -> Result<Self> {
        let proto::Table { id, name, page_count, version, family, .. } =
            table.ok_or_else(|| Error::bad_reply("it names no table"))?;
        // A server without forks does not say.
        let family = TableId(if family == 0 { id } else { family });
        Ok(Self { id: TableId(id), name, page_count, version: Version(version), family })
    }
}

/// One page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Its place in the table.
    pub number: u64,
    /// The last commit that wrote it.
    pub version: Version,
    /// The low 32 bits of the XXH3-64 of its bytes, in a scan of
    /// [versions only](crate::ScanRange::versions_only).
    pub checksum: Option<u32>,
    /// Also only in such a scan. Within one open snapshot and the named ones in it, two written pages have
    /// the same number here exactly if they are shared.
    pub image: Option<u64>,
    /// Its bytes. They share the buffer that the reply arrived in, of up to a few MiB, so a
    /// long-lived cache should copy them.
    pub data: Bytes,
}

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
    /// Differs between any two starts of a server. 0 if the server does not say.
    pub run_id: u64,
    /// The latest commit that it showed. 0 if the server does not say.
    pub version: Version,
    /// Rises with each writer of a remote, and is 0 without one. A replica gives that of its writer.
    pub epoch: u64,
    /// Whether its remote failed or was slow.
    pub is_remote_down: bool,
    /// `None` if it was the writer.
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
    /// Pages that made room for others.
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
    /// The part of it that holds pages, old versions or the map. The rest is reused.
    pub used_bytes: u64,
    /// The size of the log now.
    pub log_bytes: u64,
    /// What the server's file system has left, if it says.
    pub disk_free_bytes: Option<u64>,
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
            damaged_pages: stats.damaged_pages,
        }
    }
}
