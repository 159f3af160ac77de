//! The directory of a store that has a remote, or is about to get one. Every method blocks.

use std::{path::Path, sync::Arc};

use eeva_disk::{AlignedBuf, Disk, Persist};
use eeva_pool::Slot;

use super::{
    StateSnapshot,
    directory::{check_same_page_size, create_and_lock_directory, holds_store},
    recovery::{Recovered, StoreFiles},
    start_local,
};
use crate::{
    Health, Options, Result, Version,
    error::IoContext,
    file::LabelFile,
    format::{Label, SET_ASIDE, Superblock, WAL_FILE},
    map::{Change, RetainSettings},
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
    /// A store of which no remote has acknowledged a commit.
    Local(Identity),
    /// The cache and the WAL of a writer.
    Cache {
        /// The store's identity.
        identity: Identity,
        /// As in the writer's [`Setup`](super::Setup).
        writer_run: u64,
        /// The remote had at least this version.
        version: Version,
    },
}

/// A local store that will never change again.
#[non_exhaustive]
pub struct FrozenStore {
    /// The store's last state.
    pub state: StateSnapshot,
    /// Above all of the store's slots.
    pub next_slot: Slot,
    /// Tells this copy of the store from every other that was ever opened.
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
            Some(&Label { store_id, page_size, writer_run: 0, .. }) => {
                DirectoryKind::Local(Identity { store_id, page_size })
            }
            Some(&Label { store_id, page_size, writer_run, version, .. }) => DirectoryKind::Cache {
                identity: Identity { store_id, page_size },
                writer_run,
                version,
            },
            None if holds_store(&*disk)? => {
                let Superblock { store_id, page_size, .. } = StoreFiles::open(&*disk)?.superblock;
                DirectoryKind::Local(Identity { store_id, page_size })
            }
            None => DirectoryKind::Empty,
        };
        Ok(Self { disk, options, label, kind })
    }

    /// What the directory held when it was opened.
    pub fn kind(&self) -> DirectoryKind {
        self.kind
    }

    /// The options that the store will have.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Makes the identity of a store that does not exist yet.
    pub fn new_identity(&self) -> Result<Identity> {
        let page_size = self.options.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        Ok(Identity { store_id: random_bytes()?, page_size })
    }

    /// Refuses options with which this store could not start.
    pub fn check_options(&self, identity: Identity) -> Result<()> {
        check_same_page_size(&self.options, identity.page_size)?;
        self.options.validate(identity.page_size).map(drop)
    }

    /// The [mark](FrozenStore::mark) of the local store, if there is one that is closed and can be read.
    pub fn frozen_mark(&self) -> Option<u64> {
        let found = StoreFiles::open(&*self.disk).ok()?.superblock;
        found.was_closed().then_some(found.log_salt)
    }

    /// Recovers the local store and closes it permanently, so that it can move to a remote.
    pub fn freeze(&mut self, location: &str) -> Result<FrozenStore> {
        if self.label.is_none() {
            let monitor = start_local(self.disk.clone(), self.options.clone())?
                .components
                .shared
                .monitor
                .clone();
            if monitor.get() != Health::Closed {
                return Err(monitor.stop_error());
            }
        }
        let files = StoreFiles::open(&*self.disk)?;
        let loaded =
            Recovered::load(&files, self.options.idempotency_keys, |_, _, _| Ok(()))?.loaded;
        self.set_label(Label {
            store_id: files.superblock.store_id,
            page_size: files.superblock.page_size,
            location: location.into(),
            ..Label::default()
        })?;
        // A remote keeps its own history.
        let mut state = loaded.state.without_restore_points();
        state.apply(&Change::Retain(RetainSettings::default()))?;
        Ok(FrozenStore {
            state: StateSnapshot { state, keys: loaded.keys.history },
            next_slot: Slot(files.data.slots()?),
            mark: files.superblock.log_salt,
        })
    }

    pub(super) fn set_label(&mut self, label: Label) -> Result<()> {
        match &mut self.label {
            Some(file) => file.set(label)?,
            None => self.label = Some(LabelFile::create(&*self.disk, label)?),
        }
        Ok(())
    }

    /// Whether the label's writer run ran here, and acknowledged commits from its WAL.
    pub fn has_wal(&self) -> bool {
        self.label.as_ref().is_some_and(|label| label.get().log_salt != 0)
    }

    /// The commits after `version` in the last writer's WAL, and whether that WAL is intact.
    pub fn logged_after(&self, version: Version) -> Result<(Vec<Record>, bool)> {
        let label = self.label.as_ref().map(LabelFile::get).filter(|label| label.log_salt != 0);
        let Some(label) = label else { return Ok((Vec::new(), false)) };
        let found = WalFile::open(&*self.disk, &label.store_id)?;
        let mut records = Vec::new();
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

    /// Saves commits that can never be part of the store to a separate file, and logs the file's name.
    pub fn set_aside(&self, records: &[Record]) -> Result<()> {
        let (Some(first), Some(last)) = (records.first(), records.last()) else { return Ok(()) };
        let name = format!("{SET_ASIDE}{}-{}.commits", first.version, last.version);
        let chunks: Vec<_> = records.iter().flat_map(wal_record::encode).collect();
        let padded = AlignedBuf::padded(&chunks.concat());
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
