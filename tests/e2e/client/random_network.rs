//! Transfers, scans, large commits and leases through a relay that injects random faults.
//!
//! A seed fixes the work and the series of faults. Which step each fault meets also depends on
//! timing. `EEVA_SEED` sets the first seed, and `EEVA_NETWORK_SEEDS` how many are run.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use eeva_client::{Access, Client, Commit, Durability, Error, Options, Result, TableId, Version};
use eeva_testkit::{
    grpc_relay::{Fault, GrpcRelay},
    seeds, setting,
};
use futures::{StreamExt, future::join_all, stream};
use h2::Reason;
use rand::{Rng, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use tonic::Code;

use crate::support::client::*;

const TIMEOUT: Duration = Duration::from_secs(6);
const RECONNECT_FOR: Duration = Duration::from_secs(1);
/// For a busy machine. A frozen connection stays so for longer than this and the deadline together.
const SLACK: Duration = Duration::from_secs(3);
const LONG_FREEZE: Duration = Duration::from_secs(11);
const WORKERS: u64 = 4;
const CHANGES_PER_WORKER: u64 = 40;
const ACCOUNTS: u64 = 100;
const BALANCE: u64 = 1000;
/// Past the largest message.
const LARGE_COMMIT_PAGES: u64 = 1100;

fn random_faults(random: &mut SmallRng, long_freezes_left: &mut u32) -> Vec<Fault> {
    if !random.random_ratio(1, 60) {
        return Vec::new();
    }
    let moment = Duration::from_millis(random.random_range(0..150));
    let fault = match random.random_range(0..12) {
        0 | 1 => Fault::Cut,
        2 | 3 => Fault::Drain,
        4 => Fault::Freeze(moment),
        5 => Fault::Delay(moment),
        6 if *long_freezes_left > 0 && random.random_ratio(1, 4) => {
            *long_freezes_left -= 1;
            *[Fault::Freeze(LONG_FREEZE), Fault::Delay(LONG_FREEZE)].choose(random).unwrap()
        }
        6 => Fault::Http(*[401, 404, 413, 429, 502, 504].choose(random).unwrap()),
        7 => Fault::Reset(Reason::from(random.random_range(0..14))),
        _ => Fault::Status(Code::from(random.random_range(0..=16))),
    };
    // Holding the bytes back lets a resend overtake them.
    [fault].into_iter().chain(random.random_bool(0.5).then_some(Fault::Delay(moment))).collect()
}

/// Every change leaves one mark that no other makes, whose version says when it was applied.
#[derive(Debug)]
enum Mark {
    Page(u64),
    Table(String),
}

struct Work {
    client: Client,
    accounts: TableId,
    marks: TableId,
    bulk: TableId,
}

async fn in_time<T>(call: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let outcome = call.await;
    assert!(began.elapsed() < TIMEOUT + RECONNECT_FOR + SLACK, "a call outlived its deadline");
    outcome
}

impl Work {
    async fn run(&self, worker: u64, mut random: SmallRng) -> Vec<(Mark, Result<Version>)> {
        let mut reports = Vec::new();
        for number in (0..CHANGES_PER_WORKER).map(|step| worker * CHANGES_PER_WORKER + step) {
            let mut commit = Commit::new();
            commit.durability(Durability::Buffered).write(self.marks, number, page(number));
            let outcome = match random.random_range(0..40) {
                0 => self.large(commit).await,
                1..3 => self.streamed(commit).await,
                3..6 => {
                    let name = format!("table {number}");
                    let created = in_time(self.client.create_table(&name)).await;
                    reports.push((Mark::Table(name), created.map(|table| table.version)));
                    continue;
                }
                6..9 => in_time(self.client.commit(commit.idempotency_key("").clone())).await,
                9..15 => self.under_lease(commit).await,
                15..21 => in_time(self.client.commit(commit)).await,
                21..28 => {
                    let _ = self.audit().await;
                    continue;
                }
                _ => self.transfer(commit, random.random_range(0..4)).await,
            };
            reports.push((Mark::Page(number), outcome));
        }
        reports
    }

    async fn transfer(&self, mut commit: Commit, from: u64) -> Result<Version> {
        let pair = [from, ACCOUNTS - 1 - from];
        let read = in_time(self.client.read(self.accounts, &pair, Access::Get)).await?;
        for (account, change) in read.pages.iter().zip([-1, 1]) {
            let balance = value(&account.data).checked_add_signed(change).unwrap();
            commit.if_page_version(self.accounts, account.number, account.version);
            commit.write(self.accounts, account.number, page(balance));
        }
        in_time(self.client.commit(commit)).await
    }

    /// A scan that reports no error has every account once, and all the money.
    async fn audit(&self) -> Result<()> {
        let mut scan = in_time(self.client.snapshot()).await?.scan(self.accounts, ..);
        let mut accounts = Vec::new();
        while let Some(batch) = in_time(scan.next()).await? {
            accounts.extend(batch.pages);
        }
        assert!(accounts.iter().map(|account| account.number).eq(0..ACCOUNTS));
        let total: u64 = accounts.iter().map(|account| value(&account.data)).sum();
        assert_eq!(total, ACCOUNTS * BALANCE);
        Ok(())
    }

    /// A large commit has a deadline for each part, which only a streamed commit lets a caller see.
    async fn large(&self, mut commit: Commit) -> Result<Version> {
        let data = bytes::Bytes::from(page(0));
        for number in 0..LARGE_COMMIT_PAGES {
            commit.write(self.bulk, number, data.clone());
        }
        self.client.commit(commit).await
    }

    async fn streamed(&self, commit: Commit) -> Result<Version> {
        let mut stream = in_time(self.client.commit_stream()).await?;
        for number in 0..130 {
            in_time(stream.write(self.bulk, number, page(1))).await?;
        }
        in_time(stream.finish(commit)).await
    }

    async fn under_lease(&self, mut commit: Commit) -> Result<Version> {
        let lease = self.client.lease(self.marks, Duration::from_secs(600));
        if let Some(table) = in_time(lease.acquire(Duration::from_millis(50))).await? {
            commit.if_table_version(table.id, table.version);
        }
        let outcome = in_time(self.client.commit(commit)).await;
        in_time(lease.release()).await;
        outcome
    }
}

/// Returns how many changes were acknowledged, refused, and left in doubt.
async fn simulate(seed: u64) -> [usize; 3] {
    let server = Server::start(&["--pool-size", "16MiB"]);
    let direct = Client::connect(&server.address).await.unwrap();
    let table = async |name| direct.create_table(name).await.unwrap().id;
    let accounts = table("accounts").await;
    let marks = table("marks").await;
    let bulk = table("bulk").await;
    let mut setup = writing(accounts, (0..ACCOUNTS).map(|_| BALANCE));
    setup.resize(marks, WORKERS * CHANGES_PER_WORKER);
    let first = direct.commit(setup).await.unwrap().0 + 1;

    let relay = GrpcRelay::start(&server.address).await;
    let options = Options::new(&relay.address).timeout(TIMEOUT).reconnect_for(RECONNECT_FOR);
    let work = Work { client: Client::connect(options).await.unwrap(), accounts, marks, bulk };
    let mut random = SmallRng::seed_from_u64(seed);
    let mut long_freezes = 1;
    let workers: Vec<_> =
        (0..WORKERS).map(|worker| work.run(worker, SmallRng::from_rng(&mut random))).collect();
    relay.inject_with(move |_, _| random_faults(&mut random, &mut long_freezes));
    let reports = join_all(workers).await;
    drop(work);
    relay.wait_until_idle().await;

    let mut versions = BTreeSet::new();
    let mut tally = [0; 3];
    for (mark, outcome) in reports.into_iter().flatten() {
        let applied = match &mark {
            Mark::Page(number) => {
                direct.read_page(marks, *number).await.ok().map(|page| page.version)
            }
            Mark::Table(name) => direct.table(name).await.ok().map(|table| table.version),
        };
        let applied = applied.filter(|version| version.0 != 0);
        let (kind, is_true) = match &outcome {
            Ok(version) => (0, applied == Some(*version)),
            Err(Error::OutcomeUnknown(_)) => (2, true),
            Err(_) => (1, applied.is_none()),
        };
        assert!(is_true, "seed {seed}: {mark:?} was told {outcome:?}, and is at {applied:?}");
        tally[kind] += 1;
        versions.extend(applied.map(|version| version.0));
    }
    // A change that was applied twice leaves its first version without a mark.
    let last = direct.snapshot().await.unwrap().version().0;
    assert!(versions.into_iter().eq(first..=last), "seed {seed}: a change was applied twice");
    let lease = direct.lease(marks, TIMEOUT);
    assert!(lease.acquire(TIMEOUT).await.unwrap().is_some(), "seed {seed}: a lease was left held");
    Work { client: direct, accounts, marks, bulk }.audit().await.unwrap();
    tally
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_the_network_does_the_client_tells_the_truth() {
    let seeds = seeds(setting("EEVA_NETWORK_SEEDS", 6));
    let runs = stream::iter(seeds).map(|seed| tokio::spawn(simulate(seed))).buffer_unordered(6);
    let tallies: Vec<_> = runs.map(Result::unwrap).collect().await;
    let [applied, refused, unknown] =
        [0, 1, 2].map(|kind| tallies.iter().map(|tally| tally[kind]).sum::<usize>());
    println!("{applied} acknowledged, {refused} refused, {unknown} in doubt");
    assert!(refused > 0 && applied > 2 * (refused + unknown));
}
