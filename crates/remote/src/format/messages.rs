//! What the sections of objects hold, as Protocol Buffers. A tag's meaning never changes.

use bytes::Bytes;
use prost::Message;

use super::names;

/// An epoch's object, which names the store that owns the remote. Each takeover leaves one.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Writer {
    #[prost(uint32, tag = "1")]
    pub(crate) format: u32,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) store_id: Bytes,
    #[prost(uint32, tag = "3")]
    pub(crate) page_size: u32,
    /// Distinguishes a writer's own object from a rival's.
    #[prost(uint64, tag = "4")]
    pub(crate) nonce: u64,
    /// The store began as a local one.
    #[prost(bool, tag = "5")]
    pub(crate) began_local: bool,
    /// Where replicas can reach the writer.
    #[prost(string, tag = "6")]
    pub(crate) address: String,
    /// What replicas authenticate with.
    #[prost(string, tag = "7")]
    pub(crate) secret: String,
    /// The store's log numbers and serials count on from this.
    #[prost(uint64, tag = "8")]
    pub(crate) base: u64,
}

/// The part of the log that was in use at some time.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Bounds {
    /// The log objects up to this number have been compacted and deleted, except for claims.
    #[prost(uint64, tag = "1")]
    pub(crate) pruned_through: u64,
    /// The number of the last batch.
    #[prost(uint64, tag = "2")]
    pub(crate) last_number: u64,
    /// The last commit in the log.
    #[prost(uint64, tag = "3")]
    pub(crate) last_version: u64,
}

/// Names a pack or a part. No name is used twice.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
pub(crate) struct Id {
    /// The epoch of the writer that created the object.
    #[prost(uint64, tag = "1")]
    pub(crate) epoch: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) serial: u64,
}

/// The start of a log object. With a status it is a *batch*, and without one a writer's *claim*.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Head {
    #[prost(uint64, tag = "1")]
    pub(crate) number: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) epoch: u64,
    #[prost(message, optional, tag = "3")]
    pub(crate) status: Option<Status>,
    /// The number of the batch before. The objects in between are not part of the history.
    #[prost(uint64, tag = "4")]
    pub(crate) previous: u64,
    #[prost(message, repeated, tag = "5")]
    pub(crate) commits: Vec<Commit>,
    /// The pages in this object. Its offset is stored only in the copy that the next batch has.
    #[prost(message, optional, tag = "6")]
    pub(crate) body: Option<Pack>,
    /// The packs that were uploaded ahead, for large commits or a large batch.
    #[prost(message, repeated, tag = "7")]
    pub(crate) staged_packs: Vec<Pack>,
}

/// The store as of a batch.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Status {
    #[prost(message, required, tag = "1")]
    pub(crate) manifest: Id,
    /// As in the manifest.
    #[prost(uint64, tag = "2")]
    pub(crate) compacted_through: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) version: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) next_slot: u64,
    /// The random id of the writer run that made the last commit.
    #[prost(uint64, tag = "5")]
    pub(crate) writer_run: u64,
    /// The writer acknowledges commits before they are uploaded.
    #[prost(bool, tag = "6")]
    pub(crate) is_lagging: bool,
    /// The writer has made no further commit.
    #[prost(bool, tag = "7")]
    pub(crate) is_closed: bool,
    /// Acknowledged commits up to this version may have been lost, with their keys.
    #[prost(uint64, tag = "8")]
    pub(crate) keys_forgotten_through: u64,
    /// The mark of a local store whose pages have not all moved yet.
    #[prost(uint64, optional, tag = "9")]
    pub(crate) moving_from: Option<u64>,
    /// The last `--retain` that a writer was given.
    #[prost(uint64, optional, tag = "10")]
    pub(crate) retain_millis: Option<u64>,
}

/// The engine's changes, which name each page by its slot.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Commit {
    #[prost(uint64, tag = "1")]
    pub(crate) version: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) unix_millis: u64,
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) changes: Bytes,
    /// How far the remote's clock was ahead of the writer's, if they disagreed.
    #[prost(sint64, tag = "4")]
    pub(crate) skew_millis: i64,
}

/// The contents of an object of changes.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Commits {
    #[prost(message, repeated, tag = "1")]
    pub(crate) commits: Vec<Commit>,
}

/// The slots from `start` up to `end`.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Slots {
    #[prost(uint64, tag = "1")]
    pub(crate) start: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) end: u64,
}

/// Describes a pack: an index, then a frame for each page image.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Pack {
    #[prost(message, required, tag = "1")]
    pub(crate) id: Id,
    /// If not 0, the pack is the body of this log object, and has no id.
    #[prost(uint64, tag = "2")]
    pub(crate) log_number: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) offset: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) bytes: u64,
    #[prost(uint64, tag = "5")]
    pub(crate) index_bytes: u64,
    #[prost(uint64, tag = "6")]
    pub(crate) checksum: u64,
    /// Sorted. No other pack has a page in these ranges.
    #[prost(message, repeated, tag = "7")]
    pub(crate) slots: Vec<Slots>,
    #[prost(uint64, tag = "8")]
    pub(crate) pages: u64,
    /// The pages that are still needed.
    #[prost(uint64, tag = "9")]
    pub(crate) live_pages: u64,
    /// No page in the pack is newer than this version.
    #[prost(uint64, tag = "10")]
    pub(crate) version: u64,
}

/// The pages of a pack, in slot order.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Index {
    /// The slots, delta-encoded.
    #[prost(uint64, repeated, tag = "1")]
    pub(crate) slot_steps: Vec<u64>,
    #[prost(uint32, repeated, tag = "2")]
    pub(crate) frame_bytes: Vec<u32>,
}

/// Metadata that is split over several objects, each stored as two copies.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Parts {
    #[prost(message, repeated, tag = "1")]
    pub(crate) ids: Vec<Id>,
    #[prost(uint64, tag = "2")]
    pub(crate) raw_bytes: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) stored_bytes: u64,
}

/// The tables and the named snapshots at one version.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Map {
    #[prost(uint64, tag = "1")]
    pub(crate) version: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) unix_millis: u64,
    /// A page that tables share counts once. In format 1 it may count several times.
    #[prost(uint64, tag = "3")]
    pub(crate) pages: u64,
    #[prost(message, required, tag = "4")]
    pub(crate) parts: Parts,
    /// When the map was written, by the remote's clock. 0 if unknown.
    #[prost(uint64, tag = "5")]
    pub(crate) remote_millis: u64,
}

/// Consecutive commits, with no map between them.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Changes {
    #[prost(uint64, tag = "1")]
    pub(crate) last_version: u64,
    #[prost(message, required, tag = "2")]
    pub(crate) part: Parts,
    /// A fork among the commits refers to pages that the preceding map may lack.
    #[prost(bool, tag = "3")]
    pub(crate) revives_pages: bool,
    #[prost(uint64, tag = "4")]
    pub(crate) first_version: u64,
    /// The times of the first and last commits, if all times are in order and without skew.
    #[prost(uint64, optional, tag = "5")]
    pub(crate) first_millis: Option<u64>,
    #[prost(uint64, optional, tag = "6")]
    pub(crate) last_millis: Option<u64>,
}

/// The last version that the history has from one run of a writer.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct WriterRun {
    #[prost(uint64, tag = "1")]
    pub(crate) id: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) last_version: u64,
}

/// The progress of moving a local store to the remote.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Move {
    #[prost(uint64, tag = "1")]
    pub(crate) version: u64,
    /// The pages below this slot have moved.
    #[prost(uint64, tag = "2")]
    pub(crate) next_slot: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) pages_left: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) unreadable_pages: u64,
    /// Distinguishes the store's data file from a copy that has diverged.
    #[prost(uint64, tag = "5")]
    pub(crate) mark: u64,
}

/// Lists every object of the store outside the log's tail.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Manifest {
    /// The number of the last batch that the manifest includes.
    #[prost(uint64, tag = "1")]
    pub(crate) compacted_through: u64,
    /// Oldest first. The first map is the *horizon*: every commit from there on can be restored.
    #[prost(message, repeated, tag = "2")]
    pub(crate) maps: Vec<Map>,
    /// Every commit after the horizon, oldest first.
    #[prost(message, repeated, tag = "3")]
    pub(crate) changes: Vec<Changes>,
    #[prost(message, repeated, tag = "4")]
    pub(crate) packs: Vec<Pack>,
    /// The idempotency keys, as of the last map.
    #[prost(message, required, tag = "5")]
    pub(crate) keys: Parts,
    #[prost(uint64, tag = "6")]
    pub(crate) keys_forgotten_through: u64,
    /// Log objects that are never deleted, since an old writer could take their numbers.
    #[prost(uint64, repeated, tag = "7")]
    pub(crate) fences: Vec<u64>,
    #[prost(message, repeated, tag = "8")]
    pub(crate) runs: Vec<WriterRun>,
    #[prost(message, optional, tag = "9")]
    pub(crate) moved: Option<Move>,
}

impl Parts {
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        self.ids.iter().flat_map(|id| names::copies(*id))
    }
}

impl Pack {
    /// A unique key that is cheaper than the name.
    pub(crate) fn key(&self) -> (Id, u64) {
        (self.id, self.log_number)
    }

    pub(crate) fn name(&self) -> String {
        if self.log_number == 0 { names::pack(self.id) } else { names::log(self.log_number) }
    }
}

impl Head {
    pub(crate) fn is_batch(&self) -> bool {
        self.status.is_some()
    }

    pub(crate) fn packs(&self) -> impl Iterator<Item = &Pack> {
        self.body.iter().chain(&self.staged_packs)
    }

    pub(crate) fn change_bytes(&self) -> u64 {
        self.commits.iter().map(|commit| commit.changes.len() as u64).sum()
    }

    pub(crate) fn status(&self) -> Status {
        self.status.unwrap_or_default()
    }
}

impl Manifest {
    pub(crate) fn all_parts(&self) -> impl Iterator<Item = &Parts> {
        let changes = self.changes.iter().map(|changes| &changes.part);
        self.maps.iter().map(|map| &map.parts).chain(changes).chain([&self.keys])
    }

    /// The names of all objects that the manifest refers to.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        self.all_parts().flat_map(Parts::names).chain(self.packs.iter().map(Pack::name))
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        let parts = self.all_parts().map(|parts| parts.stored_bytes.saturating_mul(2));
        parts.chain(self.packs.iter().map(|pack| pack.bytes)).fold(0, u64::saturating_add)
    }

    pub(crate) fn changes_after(&self, version: u64) -> &[Changes] {
        &self.changes[self.changes.partition_point(|changes| changes.last_version <= version)..]
    }

    /// The parts that hold the commits after `version`.
    pub(crate) fn change_ids_after(&self, version: u64) -> impl Iterator<Item = &Id> {
        self.changes_after(version).iter().flat_map(|changes| &changes.part.ids)
    }

    pub(crate) fn change_bytes_after(&self, version: u64) -> u64 {
        self.changes_after(version).iter().map(|changes| changes.part.raw_bytes).sum()
    }

    /// `None` unless a move is under way.
    pub(crate) fn moving(&self) -> Option<Move> {
        self.moved.filter(|moved| moved.pages_left > 0)
    }
}
