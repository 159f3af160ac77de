//! One store through the lives of its writers. Each life checks what the previous life has left.

mod damage;
mod work;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use eeva_disk::{Disk, SimDisk};
use eeva_engine::{Store, TableId, Version};
use eeva_testkit::eventually_async as eventually;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::task::JoinHandle;

use super::{
    bucket::{Bucket, Bug, Connection, Link},
    model::{Model, Step},
    process::{self, Clock, Server},
};
use crate::{
    Error, Options, Point, Remote, Result, blocking,
    clock::time_of,
    format::{Head, section},
};

pub(super) const LIVES_PER_SEED: u64 = 10;
/// A start skips a multiple of this many versions, so the remainder counts the commits.
pub(super) const SKIP: u64 = 1 << 14;
pub(super) const EVENTS: &str = "lives, moves, cut starts, late starts, lost suffixes, logs set aside, \
                                 woken writers, resends, past restores, past snapshots, damaged objects, clock steps, prunings, outages, \
                                 reads beside a synced commit";
const START_MILLIS: u64 = 1 << 40;
const HOUR: Duration = Duration::from_secs(3600);

/// Counts events, so that a simulation fails if it stops reaching some case.
#[derive(Debug, Default)]
pub(super) struct Coverage(Mutex<BTreeMap<&'static str, u64>>);

impl Coverage {
    pub(super) fn note(&self, event: &'static str) {
        *self.0.lock().entry(event).or_default() += 1;
    }

    pub(super) fn require(&self, events: &str) {
        for event in events.split(", ") {
            assert!(self.0.lock().contains_key(event), "there were no {event}");
        }
    }
}

/// The state after a commit.
#[derive(Clone, Default)]
struct Entry {
    version: Version,
    millis: u64,
    step: Option<Step>,
    model: Model,
}

#[derive(Clone)]
struct Machine {
    number: u64,
    disk: SimDisk,
    /// The last commit that its WAL acknowledged.
    logged: Option<Version>,
}

/// A writer that is starting or has started.
struct Process {
    machine: Machine,
    connection: Arc<Connection>,
    options: Options,
}

type Opening = JoinHandle<Result<Server>>;
type Committing = JoinHandle<eeva_engine::Result<(Option<Version>, Option<TableId>)>>;

struct Life {
    process: Process,
    store: Store,
    remote: Remote,
    /// The commit that has not been answered, with its version if the remote must have it by then.
    pending: Option<(Committing, Option<Version>)>,
}

pub(super) struct World<'a> {
    rng: SmallRng,
    coverage: &'a Coverage,
    bucket: Bucket,
    clock: Clock,
    id: Option<[u8; 16]>,
    /// Every commit that may be in the store. The first entry is the empty store.
    history: Vec<Entry>,
    /// The last entry that the remote must have.
    in_remote: usize,
    /// A machine, and the last entry that must survive if the next writer starts there.
    in_wal: Option<(u64, usize)>,
    /// Every entry after this one must be restorable.
    retained_after: usize,
    has_clock_stepped: bool,
    /// The last writer may have lost commits that it acknowledged.
    was_lagging: bool,
    versions: BTreeSet<Version>,
    table_ids: BTreeSet<TableId>,
    last_stamp: u64,
    /// The last is the newest.
    machines: Vec<Machine>,
    /// Only the last machine has all the pages.
    is_moving: bool,
    paused: Vec<Life>,
    late_starts: Vec<(Process, Opening)>,
    cleanups: Vec<JoinHandle<()>>,
    /// The last letter of the metadata copies that get damaged.
    bad_copy: char,
}

impl<'a> World<'a> {
    pub(super) fn new(seed: u64, bug: Option<Bug>, coverage: &'a Coverage) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let bucket = Bucket::new(seed, bug);
        bucket.set_time(time_of(START_MILLIS));
        Self {
            bad_copy: *['a', 'b'].choose(&mut rng).unwrap(),
            rng,
            coverage,
            bucket,
            clock: Arc::new(START_MILLIS.into()),
            id: None,
            history: vec![Entry::default()],
            in_remote: 0,
            in_wal: None,
            retained_after: 0,
            has_clock_stepped: false,
            was_lagging: false,
            versions: BTreeSet::new(),
            table_ids: BTreeSet::new(),
            last_stamp: 0,
            machines: Vec::new(),
            is_moving: false,
            paused: Vec::new(),
            late_starts: Vec::new(),
            cleanups: Vec::new(),
        }
    }

    pub(super) async fn run(mut self) {
        if self.rng.random_bool(0.3) {
            self.live_locally().await;
        }
        for _ in 1..LIVES_PER_SEED {
            let life = self.begin_life().await;
            self.live(life).await;
        }
        self.live_last().await;
        for cleanup in self.cleanups {
            cleanup.await.unwrap();
        }
    }

    async fn live_locally(&mut self) {
        let machine = self.new_machine();
        let store =
            Store::open_disk(Arc::new(machine.disk.clone()), process::store_options()).unwrap();
        for _ in 0..self.rng.random_range(1..60) {
            let step = self.next_step(None);
            step.run(&store, None).await.unwrap();
            self.record(step, store.stats().version);
        }
        store.close().unwrap();
        self.in_remote = self.history.len() - 1;
        self.retained_after = self.in_remote;
        self.id = Some(store.id());
        self.is_moving = true;
        self.machines.push(machine);
        self.coverage.note("moves");
    }

    fn new_machine(&mut self) -> Machine {
        Machine { number: self.rng.random(), disk: SimDisk::new(self.rng.random()), logged: None }
    }

    /// Mostly the last machine, and else an empty one or one from long ago.
    fn take_machine(&mut self) -> Machine {
        let count = self.machines.len();
        match self.rng.random_range(0..10) {
            _ if self.is_moving => self.machines.remove(count - 1),
            0..5 if count > 0 => self.machines.remove(count - 1),
            5..7 if count > 0 => self.machines.remove(self.rng.random_range(0..count)),
            _ => self.new_machine(),
        }
    }

    fn launch(&mut self, machine: Machine, cut: Option<Link>) -> (Process, Opening) {
        let connection = self.bucket.connect(*[0.0, 0.01, 0.05].choose(&mut self.rng).unwrap());
        let mut options = process::options();
        options.lag =
            [None, None, Some(Duration::from_millis(20)), Some(HOUR)][self.rng.random_range(0..4)];
        options.retain = *[None, Some(HOUR), Some(Duration::ZERO)].choose(&mut self.rng).unwrap();
        match cut {
            Some(Link::Dead) if self.rng.random_bool(0.5) => {
                machine.disk.cut_after(self.rng.random_range(0..60))
            }
            Some(link) => connection.set_after(self.rng.random_range(0..80), link),
            None => {}
        }
        self.in_wal.take_if(|(number, _)| *number != machine.number);
        let opening =
            process::start(&machine.disk, &connection, &options, process::tuning(&self.clock));
        (Process { machine, connection, options }, tokio::spawn(opening))
    }

    /// Starts writers until one serves and has been compared with the model.
    async fn begin_life(&mut self) -> Life {
        loop {
            let is_late = self.id.is_some() && !self.is_moving && self.rng.random_bool(0.3);
            let late = if is_late { self.late_starts.pop() } else { None };
            let is_late = late.is_some();
            let (process, mut opening) = late.unwrap_or_else(|| {
                let cut = [Link::Dead, Link::Paused].get(self.rng.random_range(0..10)).copied();
                let cut = cut.map(|link| if self.is_moving { Link::Dead } else { link });
                let machine = self.take_machine();
                self.launch(machine, cut)
            });
            if is_late {
                self.in_wal = None;
                process.connection.set(Link::Up);
                self.coverage.note("late starts");
            }
            self.was_lagging |= process.options.lag.is_some();
            let outcome = tokio::select! {
                outcome = &mut opening => outcome.unwrap(),
                () = process.connection.cut_off() => match process.connection.link() {
                    Link::Paused => {
                        self.late_starts.push((process, opening));
                        continue;
                    }
                    _ => opening.await.unwrap(),
                },
            };
            if let Some(life) = self.admit(process, outcome, is_late).await {
                return life;
            }
        }
    }

    async fn admit(
        &mut self,
        process: Process,
        outcome: Result<Server>,
        is_late: bool,
    ) -> Option<Life> {
        let was_cut = process.machine.disk.is_cut() || process.connection.link() == Link::Dead;
        let Server { store, remote, .. } = match outcome {
            Ok(opened) => opened,
            Err(error) => {
                let is_expected = was_cut || (is_late && matches!(error, Error::Fenced));
                assert!(is_expected, "a start failed (late: {is_late}): {error:?}");
                self.coverage.note("cut starts");
                self.power_off(process);
                return None;
            }
        };
        if remote.stats().retain.is_zero() {
            self.retained_after = self.history.len();
        }
        let mut life = Life { process, store, remote, pending: None };
        life.process.machine.disk.cut_after(u64::MAX);
        let epoch = life.remote.stats().epoch;
        let (last_taken, last_served) = self.last_epochs();
        if epoch < last_served {
            self.resume(life).await;
            return None;
        }
        // A later start that has not claimed yet will stop this writer, at a moment that is not known.
        if was_cut || epoch < last_taken || life.store.health() != eeva_engine::Health::Serving {
            self.kill(life);
            return None;
        }
        life.process.connection.set(Link::Up);
        self.settle_history(&mut life);
        self.coverage.note("lives");
        Some(life)
    }

    /// The last epoch that was taken, and the last that has a batch.
    fn last_epochs(&self) -> (u64, u64) {
        let objects = self.bucket.contents();
        let taken = objects.keys().filter(|name| name.starts_with("writers/")).count() as u64 - 1;
        let log = objects.iter().filter(|(name, _)| name.starts_with("log/"));
        let heads = log.filter_map(|(_, bytes)| section::decode::<Head>(bytes));
        (taken, heads.filter(Head::is_batch).map(|head| head.epoch).max().unwrap_or(0))
    }

    /// Finds out which commits have survived, and checks that those which had to are among them.
    fn settle_history(&mut self, Life { store, process, .. }: &mut Life) {
        assert_eq!(*self.id.get_or_insert(store.id()), store.id());
        let version = store.stats().version;
        let kept = (version.0 % SKIP) as usize;
        let least = self.in_wal.take().map_or(0, |(_, entry)| entry).max(self.in_remote);
        assert!((least..self.history.len()).contains(&kept), "{kept} commits are left of {least}");
        assert!(self.versions.last() <= Some(&version), "version {version} goes back");
        if let Some(logged) = process.machine.logged.take()
            && !self.history[..=kept].iter().any(|entry| entry.version == logged)
        {
            let last_of =
                |name: &String| name.strip_suffix(".commits")?.rsplit('-').next()?.parse().ok();
            let set_aside = process.machine.disk.list().unwrap().iter().filter_map(last_of).max();
            assert!(set_aside >= Some(logged.0), "version {logged} was not set aside");
            self.coverage.note("logs set aside");
        }
        if kept + 1 < self.history.len() {
            self.coverage.note("lost suffixes");
        }
        self.in_remote = kept;
        self.retained_after = self.retained_after.min(kept);
    }

    async fn live(&mut self, mut life: Life) {
        let connection = life.process.connection.clone();
        self.compare(&mut life).await;
        let end = self.rng.random_range(0..10);
        let link = if end < 3 && !self.is_moving { Link::Paused } else { Link::Dead };
        match end {
            0..6 => connection.set_after(self.rng.random_range(0..300), link),
            6 | 7 => life.process.machine.disk.cut_after(self.rng.random_range(0..100)),
            _ => {}
        }
        tokio::select! {
            outcome = self.work(&mut life) => if let Err(error) = outcome {
                let was_cut = life.process.machine.disk.is_cut() || connection.link() != Link::Up;
                assert!(was_cut && !matches!(error, eeva_engine::Error::DamagedPage(_)), "{error:?}");
            },
            () = connection.cut_off() => {}
        }
        // By this point the writer has deleted much that a paused writer knew.
        if !self.paused.is_empty() && self.rng.random_bool(0.6) {
            let paused = self.paused.pop().unwrap();
            self.resume(paused).await;
        }
        self.is_moving &= life.remote.stats().unmoved_pages > 0;
        if life.remote.stats().retain.is_zero() {
            self.retained_after = self.history.len();
        }
        match (end, link) {
            (_, Link::Paused) => {
                connection.set(Link::Paused);
                self.paused.push(life);
            }
            (8.., _) => {
                let store = life.store.clone();
                if blocking(move || store.close()).await.is_ok() {
                    self.in_remote = self.history.len() - 1;
                }
                self.kill(life);
            }
            _ => self.kill(life),
        }
    }

    /// Resumes a writer that was paused and has been fenced.
    async fn resume(&mut self, mut life: Life) {
        life.process.connection.set(Link::Up);
        if let Some((pending, must_have)) = life.pending.take()
            && pending.await.unwrap().is_ok()
            && let Some(version) = must_have
        {
            let is_kept = self.history.iter().any(|entry| entry.version == version);
            assert!(is_kept, "a fenced writer acknowledged version {version}, which is lost");
        }
        if let Ok(table) = life.store.create_table("too late").await {
            let is_lagging = life.process.options.lag.is_some();
            assert!(is_lagging, "a fenced writer acknowledged a new commit");
            let is_new = self.versions.insert(table.version) && self.table_ids.insert(table.id);
            assert!(is_new, "{table:?} recurs");
            life.process.machine.logged = Some(table.version);
        }
        if life.store.create_table("later").await.is_ok() {
            let checkpoint = life.store.checkpoint().await;
            assert!(checkpoint.is_err(), "a fenced writer acknowledged a checkpoint");
        }
        eventually("the old writer stopped", || life.remote.is_fenced()).await;
        self.coverage.note("woken writers");
        self.kill(life);
    }

    fn kill(&mut self, Life { process, store, pending, .. }: Life) {
        if let Some((task, _)) = pending {
            task.abort();
        }
        self.power_off(process);
        self.cleanups.push(tokio::task::spawn_blocking(move || drop(store.close())));
    }

    fn power_off(&mut self, Process { machine, connection, .. }: Process) {
        connection.set(Link::Dead);
        let is_kill = self.rng.random_bool(0.5);
        let disk =
            if is_kill { machine.disk.after_kill() } else { machine.disk.after_power_loss() };
        self.machines.push(Machine { disk, ..machine });
    }

    /// With no fault and no history to keep, the remote must end up with just what is live.
    async fn live_last(&mut self) {
        let machine = self.take_machine();
        let connection = self.bucket.connect(0.0);
        self.in_wal.take_if(|(number, _)| *number != machine.number);
        for (process, opening) in std::mem::take(&mut self.late_starts) {
            process.connection.set(Link::Dead);
            self.cleanups.push(tokio::spawn(async {
                let opened = opening.await;
                blocking(|| drop(opened)).await;
            }));
        }
        let options = process::options();
        let opened =
            process::start(&machine.disk, &connection, &options, process::tuning(&self.clock));
        let process = Process { machine, connection, options };
        let mut life = self.admit(process, opened.await, false).await.unwrap();
        self.compare(&mut life).await;
        while let Some(paused) = self.paused.pop() {
            self.resume(paused).await;
        }
        eventually("the store moved", || life.remote.stats().unmoved_pages == 0).await;
        life.store.compact(drop).await.unwrap();
        life.store.close().unwrap();
        let report = process::check(&self.bucket).await;
        let live = self.model().stamps();
        assert_eq!((report.damaged_pages.len(), report.pages), (0, live.len() as u64));
        let bad_copy = format!("{} is missing", self.bad_copy);
        assert!(report.problems.iter().all(|problem| problem.contains(&bad_copy)), "{report:?}");
        assert_eq!(process::restore(&self.bucket, Point::Latest).await.unwrap(), *self.model());
    }

    fn model(&self) -> &Model {
        &self.history[self.history.len() - 1].model
    }

    fn next_step(&mut self, open: Option<&(eeva_engine::SnapshotId, Model)>) -> Step {
        self.last_stamp += 64;
        let model = &self.history[self.history.len() - 1].model;
        Step::random(&mut self.rng, model, open, self.last_stamp)
    }

    /// Call before the commit is made, since it moves the clock.
    fn record(&mut self, step: Step, version: Version) {
        let model = self.model().after(&step, version);
        let millis = self.clock.fetch_add(1, SeqCst) + 1;
        self.history.push(Entry { version, millis, step: Some(step), model });
    }
}
