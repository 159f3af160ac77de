//! One store through the lives of its writers. Each life checks what the one before has left.

mod damage;
mod work;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use eeva_disk::{Disk, SimDisk};
use eeva_engine::{Store, TableId, Version};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::task::JoinHandle;

use super::{
    bucket::{Bucket, Connection, Lie, Line},
    model::{Model, Step},
    process::{self, Clock, eventually},
};
use crate::{
    Error, Options, Remote, Result, blocking,
    format::{Head, section},
    log::time::time_of,
};

pub(super) const LIVES_PER_SEED: u64 = 10;
/// A start skips a multiple of this many versions, so the remainder counts the commits.
pub(super) const SKIP: u64 = 1 << 14;
pub(super) const EVENTS: &str = "lives, moves, cut starts, late starts, lost suffixes, logs set aside, \
                                 woken writers, resends, past restores, damaged objects, clock steps, prunings, outages, \
                                 reads beside a synced commit";
const START_MILLIS: u64 = 1 << 40;
const HOUR: Duration = Duration::from_secs(3600);

/// What has happened, so that a harness which has stopped reaching some case fails.
#[derive(Default)]
pub(super) struct Tally(Mutex<BTreeMap<&'static str, u64>>);

impl Tally {
    pub(super) fn note(&self, event: &'static str) {
        *self.0.lock().entry(event).or_default() += 1;
    }

    pub(super) fn require(&self, events: &str) {
        events
            .split(", ")
            .for_each(|it| assert!(self.0.lock().contains_key(it), "there were no {it}"));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.lock().iter().try_for_each(|(event, count)| writeln!(f, "{count:8} {event}"))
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
    /// The last commit that its log acknowledged.
    logged: Option<Version>,
}

/// A writer that is starting or has started.
struct Process {
    machine: Machine,
    connection: Arc<Connection>,
    options: Options,
}

type Opening = JoinHandle<Result<(Store, Remote)>>;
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
    tally: &'a Tally,
    bucket: Bucket,
    clock: Clock,
    id: Option<[u8; 16]>,
    /// Every commit that may be in the store. The first entry is the empty store.
    history: Vec<Entry>,
    /// The last entry that the remote must have.
    in_remote: usize,
    /// The last that must be there if the next writer starts on this machine.
    in_log: Option<(u64, usize)>,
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
    sleepers: Vec<Life>,
    late_starts: Vec<(Process, Opening)>,
    burials: Vec<JoinHandle<()>>,
    /// The twins that are damaged end in this.
    bad_twin: char,
}

impl<'a> World<'a> {
    pub(super) fn new(seed: u64, lie: Option<Lie>, tally: &'a Tally) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let bucket = Bucket::new(seed, lie);
        bucket.set_time(time_of(START_MILLIS));
        Self {
            bad_twin: *['a', 'b'].choose(&mut rng).unwrap(),
            rng,
            tally,
            bucket,
            clock: Arc::new(START_MILLIS.into()),
            id: None,
            history: vec![Entry::default()],
            in_remote: 0,
            in_log: None,
            retained_after: 0,
            has_clock_stepped: false,
            was_lagging: false,
            versions: BTreeSet::new(),
            table_ids: BTreeSet::new(),
            last_stamp: 0,
            machines: Vec::new(),
            is_moving: false,
            sleepers: Vec::new(),
            late_starts: Vec::new(),
            burials: Vec::new(),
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
        for burial in self.burials {
            burial.await.unwrap();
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
        (self.in_remote, self.retained_after) = (self.history.len() - 1, self.history.len() - 1);
        (self.id, self.is_moving) = (Some(store.id()), true);
        self.machines.push(machine);
        self.tally.note("moves");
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

    fn launch(&mut self, machine: Machine, cut: Option<Line>) -> (Process, Opening) {
        let (connection, mut options) = (
            self.bucket.connect(*[0.0, 0.01, 0.05].choose(&mut self.rng).unwrap()),
            process::options(),
        );
        options.lag =
            [None, None, Some(Duration::from_millis(20)), Some(HOUR)][self.rng.random_range(0..4)];
        options.retain = *[None, Some(HOUR), Some(Duration::ZERO)].choose(&mut self.rng).unwrap();
        match cut {
            Some(Line::Dead) if self.rng.random_bool(0.5) => {
                machine.disk.cut_after(self.rng.random_range(0..60))
            }
            Some(line) => connection.set_after(self.rng.random_range(0..80), line),
            None => {}
        }
        self.in_log.take_if(|(number, _)| *number != machine.number);
        let (disk, tuning) = (machine.disk.clone(), process::tuning(&self.clock));
        let opening = process::start(
            disk,
            connection.clone(),
            process::store_options(),
            options.clone(),
            tuning,
        );
        (Process { machine, connection, options }, tokio::spawn(opening))
    }

    /// Starts writers until one serves and has been compared with the model.
    async fn begin_life(&mut self) -> Life {
        loop {
            let is_late = self.id.is_some() && !self.is_moving && self.rng.random_bool(0.3);
            let late = self.late_starts.pop_if(|_| is_late);
            let is_late = late.is_some();
            let (process, mut opening) = late.unwrap_or_else(|| {
                let cut = [Line::Dead, Line::Paused].get(self.rng.random_range(0..10)).copied();
                let (cut, machine) = (
                    cut.map(|it| if self.is_moving { Line::Dead } else { it }),
                    self.take_machine(),
                );
                self.launch(machine, cut)
            });
            if is_late {
                self.in_log = None;
                process.connection.set(Line::Up);
                self.tally.note("late starts");
            }
            self.was_lagging |= process.options.lag.is_some();
            let outcome = tokio::select! {
                outcome = &mut opening => outcome.unwrap(),
                () = process.connection.cut_off() => match process.connection.line() {
                    Line::Paused => {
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
        outcome: Result<(Store, Remote)>,
        is_late: bool,
    ) -> Option<Life> {
        let was_cut = process.machine.disk.is_cut() || process.connection.line() == Line::Dead;
        let (store, remote) = match outcome {
            Ok(opened) => opened,
            Err(error) => {
                assert!(
                    was_cut || (is_late && matches!(error, Error::Deposed)),
                    "a start failed (late: {is_late}): {error:?}"
                );
                self.tally.note("cut starts");
                self.power_off(process);
                return None;
            }
        };
        if remote.stats().retain.is_zero() {
            self.retained_after = self.history.len();
        }
        let mut life = Life { process, store, remote, pending: None };
        life.process.machine.disk.cut_after(u64::MAX);
        let (epoch, (last_taken, last_served)) = (life.remote.stats().epoch, self.last_epochs());
        if epoch < last_served {
            self.wake(life).await;
            return None;
        }
        // A later start that has not claimed yet will stop this writer, at a moment that is not known.
        if was_cut || epoch < last_taken || life.store.health() != eeva_engine::Health::Serving {
            self.kill(life);
            return None;
        }
        life.process.connection.set(Line::Up);
        self.settle_history(&mut life);
        self.tally.note("lives");
        Some(life)
    }

    /// The last that was taken, and the last that has a batch.
    fn last_epochs(&self) -> (u64, u64) {
        self.bucket.with_objects(|objects| {
            let taken = objects.keys().filter(|it| it.starts_with("writers/")).count() as u64 - 1;
            let log = objects.iter().filter(|(name, _)| name.starts_with("log/"));
            let heads = log.filter_map(|(_, bytes)| section::decode::<Head>(bytes));
            (taken, heads.filter(|it| it.status.is_some()).map(|it| it.epoch).max().unwrap_or(0))
        })
    }

    /// Finds out which commits have survived, and checks that those which had to are among them.
    fn settle_history(&mut self, Life { store, process, .. }: &mut Life) {
        assert_eq!(*self.id.get_or_insert(store.id()), store.id());
        let version = store.stats().version;
        let (kept, least) = (
            (version.0 % SKIP) as usize,
            self.in_log.take().map_or(0, |it| it.1).max(self.in_remote),
        );
        assert!(
            (least..self.history.len()).contains(&kept),
            "{kept} commits are left of {least} acknowledged"
        );
        assert!(self.versions.last() <= Some(&version), "version {version} goes back");
        if let Some(logged) = process
            .machine
            .logged
            .take()
            .filter(|it| !self.history[..=kept].iter().any(|entry| entry.version == *it))
        {
            let last_of =
                |name: &String| name.strip_suffix(".commits")?.rsplit('-').next()?.parse().ok();
            let set_aside = process.machine.disk.list().unwrap().iter().filter_map(last_of).max();
            assert!(set_aside >= Some(logged.0), "version {logged} was not set aside");
            self.tally.note("logs set aside");
        }
        if kept + 1 < self.history.len() {
            self.tally.note("lost suffixes");
        }
        self.in_remote = kept;
        self.retained_after = self.retained_after.min(kept);
    }

    async fn live(&mut self, mut life: Life) {
        let connection = life.process.connection.clone();
        self.compare(&mut life).await;
        let end = self.rng.random_range(0..10);
        let line = if end < 3 && !self.is_moving { Line::Paused } else { Line::Dead };
        match end {
            0..6 => connection.set_after(self.rng.random_range(0..300), line),
            6 | 7 => life.process.machine.disk.cut_after(self.rng.random_range(0..100)),
            _ => {}
        }
        tokio::select! {
            outcome = self.work(&mut life) => if let Err(error) = outcome {
                let was_cut = life.process.machine.disk.is_cut() || connection.line() != Line::Up;
                assert!(was_cut && !matches!(error, eeva_engine::Error::DamagedPage(_)), "{error:?}");
            },
            () = connection.cut_off() => {}
        }
        // By now the writer has pruned much that a sleeper knew.
        if let Some(sleeper) = self.sleepers.pop_if(|_| self.rng.random_bool(0.6)) {
            self.wake(sleeper).await;
        }
        self.is_moving &= life.remote.stats().unmoved_pages > 0;
        if life.remote.stats().retain.is_zero() {
            self.retained_after = self.history.len();
        }
        match (end, line) {
            (_, Line::Paused) => {
                connection.set(Line::Paused);
                self.sleepers.push(life);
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

    /// Lets a writer go on that was paused and has been replaced.
    async fn wake(&mut self, mut life: Life) {
        life.process.connection.set(Line::Up);
        if let Some((pending, must_have)) = life.pending.take()
            && pending.await.unwrap().is_ok()
            && let Some(version) = must_have
        {
            let is_kept = self.history.iter().any(|entry| entry.version == version);
            assert!(
                is_kept,
                "a deposed writer acknowledged version {version}, which the remote lacks"
            );
        }
        if let Ok(table) = life.store.create_table("too late").await {
            assert!(
                life.process.options.lag.is_some(),
                "a deposed writer acknowledged a new commit"
            );
            assert!(
                self.versions.insert(table.version) && self.table_ids.insert(table.id),
                "{table:?} recurs"
            );
            life.process.machine.logged = Some(table.version);
        }
        assert!(
            life.store.create_table("later").await.is_err()
                || life.store.checkpoint().await.is_err(),
            "a deposed writer acknowledged a checkpoint"
        );
        eventually("the old writer stopped", || life.remote.is_deposed()).await;
        self.tally.note("woken writers");
        self.kill(life);
    }

    fn kill(&mut self, Life { process, store, pending, .. }: Life) {
        pending.inspect(|(task, _)| task.abort());
        self.power_off(process);
        self.burials.push(tokio::task::spawn_blocking(move || drop(store.close())));
    }

    fn power_off(&mut self, Process { machine, connection, .. }: Process) {
        connection.set(Line::Dead);
        let disk = if self.rng.random_bool(0.5) {
            machine.disk.after_kill()
        } else {
            machine.disk.after_power_loss()
        };
        self.machines.push(Machine { disk, ..machine });
    }

    /// With no fault and no history to keep, the remote must end up with just what is live.
    async fn live_last(&mut self) {
        let (machine, connection) = (self.take_machine(), self.bucket.connect(0.0));
        self.in_log.take_if(|(number, _)| *number != machine.number);
        for (process, opening) in std::mem::take(&mut self.late_starts) {
            process.connection.set(Line::Dead);
            self.burials.push(tokio::spawn(async {
                blocking({
                    let opened = opening.await;
                    || drop(opened)
                })
                .await
            }));
        }
        let (disk, tuning) = (machine.disk.clone(), process::tuning(&self.clock));
        let opened = process::start(
            disk,
            connection.clone(),
            process::store_options(),
            process::options(),
            tuning,
        );
        let process = Process { machine, connection, options: process::options() };
        let mut life = self.admit(process, opened.await, false).await.unwrap();
        self.compare(&mut life).await;
        while let Some(sleeper) = self.sleepers.pop() {
            self.wake(sleeper).await;
        }
        eventually("the store moved", || life.remote.stats().unmoved_pages == 0).await;
        life.store.compact(drop).await.unwrap();
        life.store.close().unwrap();
        let (report, live) = (process::check(&self.bucket).await, self.model().stamps());
        assert_eq!((report.damaged_pages.len(), report.pages), (0, live.len() as u64));
        let only_twins =
            report.problems.iter().all(|it| it.contains(&format!("{} is missing", self.bad_twin)));
        assert!(only_twins, "{report:?}");
        assert_eq!(
            process::restore(&self.bucket, crate::Point::Latest).await.unwrap(),
            *self.model()
        );
    }

    fn model(&self) -> &Model {
        &self.history[self.history.len() - 1].model
    }

    fn next_step(&mut self, open: Option<&(eeva_engine::SnapshotId, Model)>) -> Step {
        self.last_stamp += 64;
        Step::random(
            &mut self.rng,
            &self.history[self.history.len() - 1].model,
            open,
            self.last_stamp,
        )
    }

    /// Call before the commit is made, since it moves the clock.
    fn record(&mut self, step: Step, version: Version) {
        let (model, millis) =
            (self.model().after(&step, version), self.clock.fetch_add(1, SeqCst) + 1);
        self.history.push(Entry { version, millis, step: Some(step), model });
    }
}
