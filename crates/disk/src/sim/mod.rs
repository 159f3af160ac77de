//! A simulated disk in memory, with seeded fault injection.
//!
//! Transfers can be short, interrupted or failed, a batch runs in random order, and unaligned I/O is
//! refused. The faults depend only on the seed and the order of the calls.
//!
//! A power loss keeps what was synced. Each unsynced sector is kept, reverted or torn, each unsynced
//! creation or rename is kept or lost, and a file may shrink to its last synced size.

mod contents;
mod file;

use std::{
    collections::BTreeMap,
    io::{self, ErrorKind},
    sync::Arc,
};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use self::{contents::Contents, file::SimFile};
use crate::{Disk, File};

/// How a [`SimDisk`] misbehaves while it has power. The default is not at all.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Faults {
    /// The chance that a transfer is short, or interrupted with EAGAIN, EINTR or ECANCELED.
    pub short_transfers: f64,
    /// The chance that a read fails with EIO.
    pub read_errors: f64,
    /// Every read of the named file that includes this offset fails with EIO.
    pub bad_sector: Option<(&'static str, u64)>,
    /// The chance that a write or a sync fails with EIO.
    pub write_errors: f64,
    /// Files cannot grow past this many bytes in total: ENOSPC.
    pub capacity_bytes: Option<u64>,
    /// A durability guarantee that the disk breaks, to show that a test notices.
    pub lie: Option<Lie>,
}

/// Has the same effect as taking a sync out of the code that uses the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lie {
    /// Writes to the named file treat `Persist::Now` as `Persist::Later`.
    IgnorePersistNow(&'static str),
    /// Syncs of the named file do nothing.
    IgnoreSync(&'static str),
}

/// A simulated directory. Clones share it.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<DiskState>>);

#[derive(Clone)]
struct DiskState {
    rng: SmallRng,
    faults: Faults,
    operations_until_cut: Option<u64>,
    before_write: Option<WriteHook>,
    files: Vec<Contents>,
    /// Indexes into `files`.
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_names: Vec<NameChange>,
}

type WriteHook = Arc<dyn Fn(&[u8]) + Send + Sync>;

/// A creation or a rename.
#[derive(Clone)]
struct NameChange {
    file: usize,
    from: Option<String>,
    to: String,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.insert(self.to.clone(), self.file);
    }
}

impl DiskState {
    /// Counts one operation, and fails it if the power is off.
    fn count_operation(&mut self) -> io::Result<()> {
        match &mut self.operations_until_cut {
            Some(0) => return Err(io::Error::from_raw_os_error(libc::EIO)),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn change_name(&mut self, change: NameChange) {
        change.apply(&mut self.names);
        self.unsynced_names.push(change);
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl SimDisk {
    /// An empty, well-behaved disk.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(DiskState {
            rng: SmallRng::seed_from_u64(seed),
            faults: Faults::default(),
            operations_until_cut: None,
            before_write: None,
            files: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_names: Vec::new(),
        })))
    }

    /// Changes how the disk misbehaves from now on.
    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.0.lock().faults);
    }

    /// Calls `hook` with the data of each write before it lands. A hook that blocks delays the write.
    pub fn before_write(&self, hook: impl Fn(&[u8]) + Send + Sync + 'static) {
        self.0.lock().before_write = Some(Arc::new(hook));
    }

    /// Cuts the power after `operations` more operations. Every later operation fails.
    pub fn cut_after(&self, operations: u64) {
        self.0.lock().operations_until_cut = Some(operations);
    }

    /// Whether a power cut has taken effect.
    pub fn is_cut(&self) -> bool {
        self.0.lock().operations_until_cut == Some(0)
    }

    /// Fails all further I/O on this handle, and returns the disk as the next process finds it after a
    /// kill: every write is there, and unsynced writes are still unsynced.
    pub fn after_kill(&self) -> Self {
        let mut disk = self.0.lock();
        disk.operations_until_cut = Some(0);
        Self(Arc::new(Mutex::new(DiskState { operations_until_cut: None, ..disk.clone() })))
    }

    /// Fails all further I/O on this handle, and returns the disk as it is when power comes back.
    pub fn after_power_loss(&self) -> Self {
        let next = self.after_kill();
        let mut guard = next.0.lock();
        let disk = &mut *guard;
        for change in std::mem::take(&mut disk.unsynced_names) {
            if disk.rng.random_bool(0.5) {
                change.apply(&mut disk.durable_names);
            }
        }
        disk.names = disk.durable_names.clone();
        for file in &mut disk.files {
            file.lose_power(&mut disk.rng);
        }
        drop(guard);
        next
    }

    /// Gives direct access to a file's bytes, to inspect or damage them.
    pub fn with_bytes<T>(&self, name: &str, access: impl FnOnce(&mut [u8]) -> T) -> io::Result<T> {
        let mut disk = self.0.lock();
        let index = disk.find(name)?;
        Ok(access(&mut disk.files[index].bytes))
    }

    fn file(&self, index: usize, name: &str) -> File {
        let file = Arc::new(SimFile { disk: self.0.clone(), index, name: name.to_owned() });
        File::new(file.clone(), file)
    }
}

impl Disk for SimDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<File> {
        let mut disk = self.0.lock();
        disk.count_operation()?;
        if let Ok(replaced) = disk.find(name) {
            disk.files[replaced] = Contents::default();
        }
        let file = disk.files.len();
        disk.files.push(Contents::default());
        disk.change_name(NameChange { file, from: None, to: name.to_owned() });
        Ok(self.file(file, name))
    }

    fn open(&self, name: &str) -> io::Result<File> {
        let index = self.0.lock().find(name)?;
        Ok(self.file(index, name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut disk = self.0.lock();
        disk.count_operation()?;
        let file = disk.find(from)?;
        disk.change_name(NameChange { file, from: Some(from.to_owned()), to: to.to_owned() });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut disk = self.0.lock();
        disk.count_operation()?;
        let file = disk.find(name)?;
        disk.files[file] = Contents::default();
        disk.names.remove(name);
        drop(disk);
        self.sync_directory()
    }

    fn sync_directory(&self) -> io::Result<()> {
        let mut disk = self.0.lock();
        disk.count_operation()?;
        disk.durable_names = disk.names.clone();
        disk.unsynced_names.clear();
        Ok(())
    }
}
