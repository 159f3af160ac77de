//! Seeded calls, compared with a model, through cut connections, restarts and crashes of the mount.
//!
//! A crash at any point leaves the state of some commit. The server retains them all, so each one is
//! opened, and must be the model's state after a prefix of the calls that has all that was synced.

use std::collections::BTreeSet;

use eeva_client::{Client, Moment, Version};
use eeva_testkit::{
    for_each_seed, setting,
    tcp_relay::{Fault, TcpRelay},
};
use eeva_volume::{AttributeChanges, Errno, FileResult, Kind, Options, ROOT, RenameMode, Volume};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::{
    model::{self, File, Model, Name},
    support::*,
};

const MOUNTS: usize = 3;
const CALLS_PER_MOUNT: usize = 70;

#[test]
fn every_commit_is_a_prefix_of_the_calls() {
    for_each_seed(setting("EEVA_VOLUME_SEEDS", 8), |seed| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(run_seed(seed));
    });
}

async fn run_seed(seed: u64) {
    let mut server = server_with_remote();
    let relay = TcpRelay::start(server.address());
    let direct = connect(server.address()).await;
    let mut rng = StdRng::seed_from_u64(seed);
    let mut options = taking_over();
    // With the lowest bound, each call has a commit of its own.
    options.max_dirty_bytes = [Some(1), Some(64 << 10), Some(256 << 10), None][seed as usize % 4];
    let mut volume = Volume::open(&connect(&relay.address).await, NAME, options).await.unwrap();
    let mut model = Model::new();
    for mount in 0..MOUNTS {
        let first_version = direct.current_info().await.unwrap().version;
        let mut caller = Caller { volume, model: model.clone(), open: BTreeSet::new(), rng };
        let mut states = vec![model];
        // After each sync: a version that has it, and how many calls came before it.
        let mut syncs = vec![(first_version, 0)];
        for call in 0..CALLS_PER_MOUNT {
            match caller.rng.random_range(0..30) {
                0 => relay.inject(Fault::CutRequests(caller.rng.random_range(0..30_000))),
                1 => relay.inject(Fault::CutReplies(caller.rng.random_range(0..100))),
                2..5 => {
                    caller.volume.sync().await.unwrap();
                    syncs.push((direct.current_info().await.unwrap().version, call));
                }
                _ => {}
            }
            if seed.is_multiple_of(3) && (mount, call) == (1, CALLS_PER_MOUNT / 2) {
                server.restart();
            }
            caller.call().await;
            states.push(caller.model.clone());
        }
        assert_eq!(model::describe(&caller.volume).await, caller.model.describe());

        rng = caller.rng;
        drop(caller.volume);
        relay.repair();
        volume = Volume::open(&connect(&relay.address).await, NAME, options).await.unwrap();
        let prefix = check_commits(&direct, &states, &syncs).await;
        model = states.swap_remove(prefix);
        assert_eq!(model::describe(&volume).await, model.describe());
        check_nothing_has_leaked(&volume, &model, &direct).await;
    }
}

/// Returns the number of calls that the latest state has.
async fn check_commits(client: &Client, states: &[Model], syncs: &[(Version, usize)]) -> usize {
    let states = Vec::from_iter(states.iter().map(Model::describe));
    let mut prefix = 0;
    for version in (syncs[0].0.0..=client.current_info().await.unwrap().version.0).map(Version) {
        let snapshot = client.snapshot_at(Moment::Version(version)).await.unwrap();
        let table = snapshot.table(NAME).await.unwrap();
        let past = Volume::open_read_only(client, snapshot, &table, Options::default()).await;
        let stored = model::describe(&past.unwrap()).await;
        let synced = syncs.iter().rfind(|(since, _)| *since <= version).unwrap().1;
        let least = prefix.max(synced);
        prefix =
            (least..states.len()).find(|calls| states[*calls] == stored).unwrap_or_else(|| {
                panic!("version {version} is no prefix of at least {least} calls: {stored:?}")
            });
    }
    prefix
}

async fn check_nothing_has_leaked(volume: &Volume, model: &Model, client: &Client) {
    volume.sync().await.unwrap();
    let space = volume.space().await.unwrap();
    assert_eq!(space.files, BTreeSet::from_iter(model.paths(ROOT).into_values()).len() as u64);
    assert_eq!(space.used_bytes, stored_pages(client).await * PAGE_BYTES as u64);
}

/// Makes each call on both the volume and the model.
struct Caller {
    volume: Volume,
    model: Model,
    /// The files that have a reference, and so may be used without a name.
    open: BTreeSet<u64>,
    rng: StdRng,
}

impl Caller {
    async fn call(&mut self) {
        let file = self.choose(Kind::File);
        match (self.rng.random_range(0..20), file) {
            (0..8, Some(file)) => self.change_contents(file).await,
            (8, Some(file)) => self.link(file).await,
            (9, Some(file)) if self.open.remove(&file) => self.volume.forget(file, 1).await,
            (10..13, _) => self.rename().await,
            (13..15, _) => self.remove().await,
            _ => self.create().await,
        }
        if let Some(file) = self.choose(Kind::File) {
            let (offset, length) = (self.offset(), self.length());
            let read = self.volume.read(file, offset, length as usize).await.unwrap();
            assert!(read == self.model.file(file).read(offset, length), "{file} at {offset}");
        }
    }

    async fn create(&mut self) {
        let (directory, name) = self.place();
        let kinds = [Kind::File, Kind::File, Kind::Directory, Kind::SymbolicLink, Kind::Fifo];
        let kind = *kinds.choose(&mut self.rng).unwrap();
        let mut file = File::new(kind, 0o644);
        let created = if kind == Kind::SymbolicLink {
            file.permissions = 0o777;
            file.write(0, &name);
            self.volume.create_symbolic_link(directory, &name, &name, (1, 2)).await
        } else {
            self.volume.create(directory, &name, new_inode(kind)).await
        };
        assert_eq!(created.map(drop), self.check_free(directory, &name));
        let Ok(inode) = created.map(|created| created.inode.number) else { return };
        self.model.0.insert(inode, file);
        self.model.file(directory).entries.insert(name, inode);
        if kind == Kind::File && self.rng.random() {
            self.open.insert(inode);
        } else {
            self.volume.forget(inode, 1).await;
        }
    }

    async fn link(&mut self, file: u64) {
        let (directory, name) = self.place();
        let has_name = self.model.paths(ROOT).values().any(|inode| *inode == file);
        let expected =
            self.check_free(directory, &name).and(has_name.then_some(()).ok_or(Errno::NOENT));
        assert_eq!(self.volume.link(file, directory, &name).await.map(drop), expected);
        if expected.is_ok() {
            self.volume.forget(file, 1).await;
            self.model.file(directory).entries.insert(name, file);
        }
    }

    async fn remove(&mut self) {
        let (directory, name) = self.place();
        let as_directory = self.rng.random_ratio(1, 3);
        let removed = match as_directory {
            true => self.volume.remove_directory(directory, &name).await,
            false => self.volume.unlink(directory, &name).await,
        };
        assert_eq!(removed, self.model.remove(directory, &name, as_directory));
    }

    async fn rename(&mut self) {
        let (from, to) = (self.place(), self.place());
        let modes = [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
        let mode = *modes.choose(&mut self.rng).unwrap();
        let renamed = self.volume.rename((from.0, &from.1), (to.0, &to.1), mode).await;
        assert_eq!(renamed, self.model.rename((from.0, &from.1), (to.0, &to.1), mode));
    }

    async fn change_contents(&mut self, inode: u64) {
        let (offset, length) = (self.offset(), self.length());
        let file = self.model.file(inode);
        let keeps_size = self.rng.random();
        let new_size = if keeps_size { file.size } else { file.size.max(offset + length) };
        match self.rng.random_range(0..10) {
            0 => {
                let permissions = self.rng.random_range(0..0o1000);
                let size = Some(offset);
                let changes =
                    AttributeChanges { size, permissions: Some(permissions), ..Default::default() };
                self.volume.set_attributes(inode, changes).await.unwrap();
                file.zero(offset..u64::MAX);
                file.size = offset;
                file.permissions = permissions;
            }
            1 | 2 => {
                self.volume.zero(inode, offset, length, keeps_size).await.unwrap();
                file.zero(offset..offset + length);
                file.size = new_size;
            }
            3 => {
                self.volume.allocate(inode, offset, length, keeps_size).await.unwrap();
                file.size = new_size;
            }
            _ => {
                let pattern = self.rng.random::<[u8; 31]>();
                let data = &pattern.repeat(length as usize / 31 + 1)[..length as usize];
                self.volume.write(inode, offset, data).await.unwrap();
                file.write(offset, data);
            }
        }
    }

    fn check_free(&self, directory: u64, name: &Name) -> FileResult<()> {
        self.model.find(directory, name).map_or(Ok(()), |_| Err(Errno::EXIST))
    }

    fn choose(&mut self, kind: Kind) -> Option<u64> {
        let inodes = self.model.paths(ROOT).into_values().chain(self.open.iter().copied());
        let of_kind = Vec::from_iter(inodes.filter(|inode| self.model.0[inode].kind == kind));
        of_kind.choose(&mut self.rng).copied()
    }

    /// Few names, so that they collide, and long ones, so that the records fill several pages.
    fn place(&mut self) -> (u64, Name) {
        let letter = self.rng.random_range(b'a'..b'f');
        (self.choose(Kind::Directory).unwrap(), vec![letter; if letter == b'a' { 1 } else { 255 }])
    }

    /// Near the boundary of a segment, and often at that of a page.
    fn offset(&mut self) -> u64 {
        let page = [0, 0, 0, 4, 60, 4092, 1 << 30].choose(&mut self.rng).unwrap();
        page * PAGE_BYTES as u64 + self.length() - 1
    }

    fn length(&mut self) -> u64 {
        let pages = self.rng.random_range(0..8) * PAGE_BYTES as u64;
        pages
            + [1, PAGE_BYTES as u64, self.rng.random_range(1..4096)].choose(&mut self.rng).unwrap()
    }
}
