//! The directory of a store that has a home, or is about to get one. Every method blocks.

use std::{path::Path, sync::Arc};

use eeva_disk::{AlignedBuf, Disk, Persist};
use eeva_pool::Slot;

use super::{
    StateSnapshot,
    directory::{check_same_page_size, create_and_lock_directory, holds_store},
    recovery::{Files, Recovered},
    start_local,
};
use crate::{
    Health, Options, Result, Version,
    error::IoContext,
    file::{
        LabelFile,
        format::{SET_ASIDE, WAL_FILE, label::Label},
    },
    options::DEFAULT_PAGE_SIZE,
    random::random_bytes,
    remote_store::{Record, wal_record},
    wal::{self, WalFile},
};

/// What never changes about a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// See [`Store::id`](crate::Store::id).
    pub store_id: [u8; 16],
    /// The bytes in every page.
    pub page_size: usize,
}

/// What a directory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DirectoryKind {
    /// Nothing.
    Empty,
    /// A store of which no home has acknowledged a commit.
    Local(Identity),
    /// The cache and the log of a writer.
    Cache {
        /// Of its store.
        identity: Identity,
        /// As in the writer's [`Setup`](super::Setup).
        writer_run: u64,
        /// The home had at least this.
        version: Version,
    },
}

/// A local store that will never change again.
#[non_exhaustive]
pub struct FrozenStore {
    /// Its state.
    pub state: StateSnapshot,
    /// Above all of its slots.
    pub next_slot: Slot,
    /// Tells it from every other copy that was ever opened.
    pub mark: u64,
}

/// A locked directory.
pub struct Directory {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) options: Options,
    pub(super) label: Option<LabelFile>,
    kind: DirectoryKind,
}

impl Directory {
    /// Creates the directory if need be, and changes nothing in it.
    pub fn open(path: &Path, options: Options) -> Result<Self> {
        Self::open_disk(Arc::new(create_and_lock_directory(path, options.io)?), options)
    }

    /// [`open`](Self::open) on any disk.
    pub fn open_disk(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        let label = LabelFile::open(&*disk)?;
        let kind = match label.as_ref().map(LabelFile::get) {
            Some(&Label { store_id, page_size, writer_run, version, .. }) => match writer_run {
                0 => DirectoryKind::Local(Identity { store_id, page_size }),
                _ => DirectoryKind::Cache {
                    identity: Identity { store_id, page_size },
                    writer_run,
                    version,
                },
            },
            None if holds_store(&*disk)? => {
                let found = Files::open(&*disk, Arc::default())?.superblock;
                DirectoryKind::Local(Identity {
                    store_id: found.store_id,
                    page_size: found.page_size,
                })
            }
            None => DirectoryKind::Empty,
        };
        Ok(Self { disk, options, label, kind })
    }

    /// What it held when it was opened.
    pub fn kind(&self) -> DirectoryKind {
        self.kind
    }

    /// The options that the store will have.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// For a store that does not exist yet.
    pub fn new_identity(&self) -> Result<Identity> {
        let page_size = self.options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        Ok(Identity { store_id: random_bytes()?, page_size })
    }

    /// Refuses options with which this store could not start.
    pub fn check_options(&self, identity: Identity) -> Result<()> {
        check_same_page_size(&self.options, identity.page_size)?;
        self.options.validate(identity.page_size).map(drop)
    }

    /// The [mark](FrozenStore::mark) of its local store, if it has one that is closed and can be read.
    pub fn frozen_mark(&self) -> Option<u64> {
        let found = Files::open(&*self.disk, Arc::default()).ok()?.superblock;
        found.was_closed().then_some(found.log_salt)
    }

    /// Recovers the local store and closes it for good, so that a home can take it over.
    pub fn freeze(&mut self, location: &str) -> Result<FrozenStore> {
        if self.label.is_none() {
            let monitor =
                start_local(self.disk.clone(), self.options.clone())?.components.monitor.clone();
            if monitor.get() != Health::Closed {
                return Err(monitor.stop_error());
            }
        }
        let files = Files::open(&*self.disk, Arc::default())?;
        let loaded =
            Recovered::load(&files, self.options.idempotency_keys, |_, _, _| Ok(()))?.loaded;
        self.set_label(Label {
            store_id: files.superblock.store_id,
            page_size: files.superblock.page_size,
            location: location.into(),
            ..Label::default()
        })?;
        Ok(FrozenStore {
            state: StateSnapshot::new(loaded.state, loaded.keys.history),
            next_slot: Slot(files.data.slots()?),
            mark: files.superblock.log_salt,
        })
    }

    pub(super) fn set_label(&mut self, label: Label) -> Result<()> {
        match &mut self.label {
            Some(file) => file.set(label),
            None => LabelFile::create(&*self.disk, label).map(|file| self.label = Some(file)),
        }
    }

    /// Whether the writer of its term ran here, and acknowledged commits from its log.
    pub fn has_wal(&self) -> bool {
        self.label.as_ref().is_some_and(|label| label.get().log_salt != 0)
    }

    /// The commits after `version` in the last writer's log, and whether that log is whole.
    pub fn logged_after(&self, version: Version) -> Result<(Vec<Record>, bool)> {
        let label = self.label.as_ref().map(LabelFile::get).filter(|label| label.log_salt != 0);
        let Some(label) = label else { return Ok((Vec::new(), false)) };
        let (found, mut records) = (WalFile::open(&*self.disk, &label.store_id)?, Vec::new());
        let end = wal::replay(&found, label.log_salt, label.log_position, |record| {
            if record.version > version {
                records.push(wal_record::decode(&record, label.page_size)?);
            }
            Ok(())
        })?;
        if let Some(tail) = end.dropped_after(records.last().map_or(version, |last| last.version)) {
            tracing::warn!("{tail}");
        }
        let damage = end.damage().or_else(|| {
            (!found.is_labelled()).then(|| format!("{WAL_FILE} is missing or overwritten"))
        });
        if let Some(damage) = &damage {
            tracing::error!("{damage}; any commits there that the remote lacks are lost");
        }
        Ok((records, damage.is_none()))
    }

    /// Keeps commits that can never be part of the store in a file of their own, and names it.
    pub fn set_aside(&self, records: &[Record]) -> Result<()> {
        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(()) };
        let name = format!("{SET_ASIDE}{}-{}.commits", first.version, last.version);
        let stream: Vec<_> =
            records.iter().flat_map(wal_record::encode).collect::<Vec<_>>().concat();
        let padded = AlignedBuf::padded(&stream);
        let write = || {
            let file = self.disk.create(&name)?;
            file.write(0, &padded, Persist::Later)?;
            file.sync().and_then(|()| self.disk.sync_directory())
        };
        write().or_could_not("set commits aside")?;
        tracing::warn!(
            "the remote has gone on without {} commits that only this directory holds, versions {} to {}; \
             they are not part of the store, and are set aside in {name}",
            records.len(),
            first.version,
            last.version
        );
        Ok(())
    }
}
