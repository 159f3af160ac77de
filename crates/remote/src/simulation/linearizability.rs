//! Clients that read from every server which has ever been the writer, while writers change.
//!
//! One client writes rising stamps to one page. Each stamp is written once, so the recorded history
//! is linearizable if no read returns less than a read or an acknowledged write that ended before it
//! began. Every write is acknowledged before the writer changes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use eeva_disk::SimDisk;
use eeva_engine::{Commit, PageNo, TableId};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tokio::{task::JoinSet, time::sleep};

use super::{
    bucket::{Bucket, Link},
    model::{self, page},
    network::Network,
    process::{self, Clock, Server},
    world::Coverage,
};
use crate::{Purpose, blocking, options::Tuning};

pub(super) const EVENTS: &str =
    "starts, promotions, paused writers, partitions, reads, refused reads";
const TAKEOVERS: usize = 6;
const LEASE: Duration = Duration::from_millis(60);
const TABLE: &str = "t";

/// All but the first are faults that the checker must find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lease {
    Used,
    /// Reads do not ask for it.
    Ignored,
    /// Each lease is far shorter than the previous writer's, so a successor waits too little.
    NotAwaited,
}

/// A read, or a write that was acknowledged.
#[derive(Clone, Copy, Debug)]
struct Operation {
    began: Instant,
    ended: Instant,
    stamp: u64,
    is_read: bool,
}

#[derive(Default)]
struct Clients {
    history: Mutex<Vec<Operation>>,
    has_been_refused: AtomicBool,
}

impl Clients {
    fn record(&self, began: Instant, stamp: u64, is_read: bool) {
        self.history.lock().push(Operation { began, ended: Instant::now(), stamp, is_read });
    }

    async fn write(&self, server: &Server, stamp: u64) {
        let began = Instant::now();
        let mut commit = Commit::default();
        commit.write(TableId(1), PageNo(0), page(stamp));
        server.remote.admit(Purpose::Commit).await.unwrap();
        server.store.commit(commit).await.unwrap();
        self.record(began, stamp, false);
    }

    async fn read_for_ever(self: Arc<Self>, server: Server, lease: Lease) {
        loop {
            let began = Instant::now();
            let is_admitted =
                lease == Lease::Ignored || server.remote.admit(Purpose::Read).await.is_ok();
            if !is_admitted {
                self.has_been_refused.store(true, SeqCst);
            } else if let Ok((_, stamp)) = model::get(&server.store, TABLE, 0).await {
                self.record(began, stamp, true);
            }
            sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Fails with a read that returned less than an operation before it.
fn check(mut history: Vec<Operation>) -> Result<(), String> {
    let mut reads = Vec::from_iter(history.iter().copied().filter(|operation| operation.is_read));
    reads.sort_by_key(|read| read.began);
    history.sort_by_key(|operation| operation.ended);
    let mut ended = history.into_iter().peekable();
    let mut highest = 0;
    for read in reads {
        while let Some(earlier) = ended.next_if(|operation| operation.ended < read.began) {
            highest = earlier.stamp.max(highest);
        }
        if read.stamp < highest {
            return Err(format!("a read returned stamp {} after stamp {highest}", read.stamp));
        }
    }
    Ok(())
}

pub(super) async fn run(seed: u64, lease: Lease, coverage: &Coverage) -> Result<(), String> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let bucket = Bucket::new(seed, None);
    let network = Arc::<Network>::default();
    let clients = Arc::<Clients>::default();
    let mut readers = JoinSet::new();
    let mut servers = Vec::<Server>::new();
    let mut stamp = 0;
    for turn in 0..=TAKEOVERS {
        let is_promoted = turn > 0 && rng.random_bool(0.5);
        let mut options = process::options();
        options.follow = is_promoted;
        options.address = Some(turn.to_string());
        options.peer_client = Some(network.clone());
        let duration = match lease {
            Lease::NotAwaited if turn % 2 == 1 => LEASE / 20,
            _ => LEASE,
        };
        let tuning = Tuning { lease: duration, ..process::tuning(&Clock::default()) };

        network.set_broken(rng.random_bool(0.5));
        let link = *[Link::Up, Link::Paused, Link::Down, Link::Silent].choose(&mut rng).unwrap();
        if let Some(old) = servers.last() {
            old.connection.set(link);
            match link {
                Link::Paused => coverage.note("paused writers"),
                Link::Down | Link::Silent => coverage.note("partitions"),
                _ => {}
            }
        }
        let connection = bucket.connect(*[0.0, 0.02].choose(&mut rng).unwrap());
        let start = process::start(&SimDisk::new(seed), &connection, &options, tuning);
        let server = start.await.unwrap();
        network.join(&turn.to_string(), &server.remote);
        if is_promoted {
            server.remote.promote().await.unwrap();
        }
        coverage.note(if is_promoted { "promotions" } else { "starts" });

        server.store.ensure_table(TABLE).await.unwrap();
        for _ in 0..rng.random_range(1..4) {
            stamp += 5;
            clients.write(&server, stamp).await;
        }
        readers.spawn(clients.clone().read_for_ever(server.clone(), lease));
        // An old writer comes back, and may get replies that were sent long ago.
        if let Some(old) = servers.choose(&mut rng) {
            old.connection.set(Link::Up);
        }
        sleep(Duration::from_millis(rng.random_range(5..40))).await;
        stamp += 5;
        clients.write(&server, stamp).await;
        servers.push(server);
    }
    sleep(LEASE).await;
    readers.shutdown().await;
    for (address, server) in servers.into_iter().enumerate() {
        network.leave(&address.to_string());
        server.connection.set(Link::Up);
        blocking(move || drop(server.store.close())).await;
    }
    let history = std::mem::take(&mut *clients.history.lock());
    if history.iter().any(|operation| operation.is_read) {
        coverage.note("reads");
    }
    if clients.has_been_refused.load(SeqCst) {
        coverage.note("refused reads");
    }
    check(history)
}
