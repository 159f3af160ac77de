//! A seeded disk in memory that misbehaves in every way that a real one may.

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
    /// A promise that the disk breaks, to show that a test notices.
    pub lie: Option<Lie>,
}

/// Has the same effect as taking a sync out of the code that uses the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lie {
    /// Writes to the named file are never durable at once.
    IgnorePersistNow(&'static str),
    /// Syncs of the named file do nothing.
    IgnoreSync(&'static str),
}

/// A simulated directory. Clones share it.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<Machine>>);

#[derive(Clone)]
struct Machine {
    rng: SmallRng,
    faults: Faults,
    operations_until_cut: Option<u64>,
    before_write: Option<WriteHook>,
    files: Vec<Contents>,
    /// Indexes into `files`.
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    unsynced_links: Vec<Link>,
}

type WriteHook = Arc<dyn Fn(&[u8]) + Send + Sync>;

/// A creation or a rename.
#[derive(Clone)]
struct Link {
    file: usize,
    from: Option<String>,
    to: String,
}

impl Link {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(from) = &self.from {
            names.remove(from);
        }
        names.insert(self.to.clone(), self.file);
    }
}

impl Machine {
    /// Counts one operation, and fails it if the power is off.
    fn step(&mut self) -> io::Result<()> {
        match &mut self.operations_until_cut {
            Some(0) => return Err(io::Error::from_raw_os_error(libc::EIO)),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn link(&mut self, link: Link) {
        link.apply(&mut self.names);
        self.unsynced_links.push(link);
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or_else(|| ErrorKind::NotFound.into())
    }
}

impl SimDisk {
    /// An empty, well-behaved disk.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Machine {
            rng: SmallRng::seed_from_u64(seed),
            faults: Faults::default(),
            operations_until_cut: None,
            before_write: None,
            files: Vec::new(),
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_links: Vec::new(),
        })))
    }

    /// Changes how the disk misbehaves from now on.
    pub fn set_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut self.0.lock().faults);
    }

    /// Calls `hook` with the data of each write before it lands. The write waits while it blocks.
    pub fn before_write(&self, hook: impl Fn(&[u8]) + Send + Sync + 'static) {
        self.0.lock().before_write = Some(Arc::new(hook));
    }

    /// Lets `operations` more start, then fails all others for good.
    pub fn cut_after(&self, operations: u64) {
        self.0.lock().operations_until_cut = Some(operations);
    }

    /// Whether a cut has taken effect.
    pub fn is_cut(&self) -> bool {
        self.0.lock().operations_until_cut == Some(0)
    }

    /// Cuts this disk off, and returns what the next process sees if only the process died: all
    /// that was written, though no more durable than it was.
    pub fn after_kill(&self) -> Self {
        let mut machine = self.0.lock();
        machine.operations_until_cut = Some(0);
        Self(Arc::new(Mutex::new(Machine { operations_until_cut: None, ..machine.clone() })))
    }

    /// Cuts this disk off, and returns what is found when power comes back.
    pub fn after_power_loss(&self) -> Self {
        let next = self.after_kill();
        let mut guard = next.0.lock();
        let machine = &mut *guard;
        for link in std::mem::take(&mut machine.unsynced_links) {
            if machine.rng.random_bool(0.5) {
                link.apply(&mut machine.durable_names);
            }
        }
        machine.names = machine.durable_names.clone();
        machine.files.iter_mut().for_each(|file| file.lose_power(&mut machine.rng));
        drop(guard);
        next
    }

    /// Gives direct access to a file's bytes, to inspect or damage them.
    pub fn with_bytes<T>(&self, name: &str, access: impl FnOnce(&mut [u8]) -> T) -> io::Result<T> {
        let mut machine = self.0.lock();
        let index = machine.find(name)?;
        Ok(access(&mut machine.files[index].bytes))
    }

    fn file(&self, index: usize, name: &str) -> File {
        File::new(SimFile { machine: self.0.clone(), index, name: name.to_owned() })
    }
}

impl Disk for SimDisk {
    fn backend(&self) -> &'static str {
        "simulated"
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<File> {
        let mut machine = self.0.lock();
        machine.step()?;
        if let Ok(replaced) = machine.find(name) {
            machine.files[replaced] = Contents::default();
        }
        let file = machine.files.len();
        machine.files.push(Contents::default());
        machine.link(Link { file, from: None, to: name.to_owned() });
        Ok(self.file(file, name))
    }

    fn open(&self, name: &str) -> io::Result<File> {
        let index = self.0.lock().find(name)?;
        Ok(self.file(index, name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut machine = self.0.lock();
        machine.step()?;
        let file = machine.find(from)?;
        machine.link(Link { file, from: Some(from.to_owned()), to: to.to_owned() });
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut machine = self.0.lock();
        machine.step()?;
        let file = machine.find(name)?;
        machine.files[file] = Contents::default();
        machine.names.remove(name);
        drop(machine);
        self.sync_directory()
    }

    fn sync_directory(&self) -> io::Result<()> {
        let mut machine = self.0.lock();
        machine.step()?;
        machine.durable_names = machine.names.clone();
        machine.unsynced_links.clear();
        Ok(())
    }
}
