//! The Rust clients of `chaos.py` and `failover.py`. Each prints what it sees as lines of JSON.
//!
//! ```text
//! failover_clients bank SERVERS TELLERS     transfers and audits until stdin ends, then the books
//! failover_clients lag WRITER REPLICA N     how long after each commit the replica shows it
//! ```

use std::{
    env, io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use eeva_client::{Access, Commit, Error, Options, TableId, Version, blocking::Client};
use rand::Rng;
use rustix::time::{ClockId, clock_gettime};
use serde_json::json;

const ACCOUNTS: u64 = 32;
/// Each teller has so many pages of the journal, and counts its entries in a page after the accounts.
const JOURNAL_PAGES: u64 = 1 << 30;
const PAUSE: Duration = Duration::from_millis(10);

fn main() -> Result<()> {
    match Vec::from_iter(env::args().skip(1)).iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["bank", servers, tellers] => Bank::open(servers, tellers.parse()?)?.run(),
        ["lag", writer, replica, count] => measure_lag(writer, replica, count.parse()?),
        _ => bail!("usage: bank SERVERS TELLERS | lag WRITER REPLICA N"),
    }
}

/// On the clock of Python's `time.monotonic`.
fn now() -> f64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

fn page_of(client: &Client, numbers: &[i64]) -> Vec<u8> {
    let mut page = Vec::from_iter(numbers.iter().flat_map(|number| number.to_le_bytes()));
    page.resize(client.page_size(), 0);
    page
}

fn numbers<const N: usize>(page: &[u8]) -> [i64; N] {
    std::array::from_fn(|index| i64::from_le_bytes(page.as_chunks().0[index]))
}

fn measure_lag(writer: &str, replica: &str, count: u64) -> Result<()> {
    let writer = Client::connect(writer)?;
    let replica = Client::connect(replica)?;
    let table = writer.create_table_if_missing("lag")?.id;
    for round in 0..count {
        let mut commit = Commit::new();
        commit.write(table, 0, Vec::from_iter(rand::random_iter().take(writer.page_size())));
        let version = writer.commit(commit)?;
        let acknowledged = Instant::now();
        assert_eq!(replica.at_least(version).read_page(table, 0)?.version, version);
        println!("{}", json!({"round": round, "seconds": acknowledged.elapsed().as_secs_f64()}));
        sleep(PAUSE);
    }
    Ok(())
}

/// Every account begins at 0, so the balances always sum to that.
struct Bank {
    options: Options,
    tellers: u64,
    accounts: TableId,
    journal: TableId,
    opened_at: Version,
    is_closing: AtomicBool,
}

impl Bank {
    fn open(servers: &str, tellers: u64) -> Result<Self> {
        let options = Options::new(servers);
        let client = Client::connect(options.clone())?;
        let accounts = client.create_table_if_missing("accounts")?.id;
        let journal = client.create_table_if_missing("journal")?.id;
        let mut commit = Commit::new();
        commit.resize(accounts, ACCOUNTS + tellers);
        let opened_at = client.commit(commit)?;
        Ok(Self { options, tellers, accounts, journal, opened_at, is_closing: false.into() })
    }

    fn run(&self) -> Result<()> {
        let connect = |prefers| Client::connect(self.options.clone().prefer_replicas(prefers));
        thread::scope(|scope| {
            for teller in 0..self.tellers {
                let client = connect(teller % 2 == 1)?.at_least(self.opened_at);
                scope.spawn(move || self.work(&client, teller));
            }
            let ended = io::copy(&mut io::stdin(), &mut io::sink());
            self.is_closing.store(true, Relaxed);
            anyhow::Ok(ended.map(drop)?)
        })?;
        let snapshot = connect(false)?.lasting_snapshot()?;
        for batch in
            snapshot.scan(self.journal, eeva_client::ScanRange::from(..).newer_than(Version(0)))
        {
            for page in batch?.pages {
                let [id, from, to, amount] = numbers(&page.data);
                println!(
                    "{}",
                    json!({"kind": "entry", "id": id, "from": from, "to": to, "amount": amount, "version": page.version})
                );
            }
        }
        self.audit(&connect(false)?, self.tellers).map_err(Into::into)
    }

    fn work(&self, client: &Client, teller: u64) {
        for round in 0.. {
            if self.is_closing.load(Relaxed) {
                return;
            }
            let outcome = match round % 4 {
                3 => self.audit(client, teller),
                _ => self.transfer(client, teller, round * self.tellers + teller + 1),
            };
            match outcome {
                // A snapshot does not outlive its server.
                Ok(()) | Err(Error::SnapshotExpired(_)) => {}
                Err(error) => {
                    println!("{}", json!({"kind": "failure", "error": error.to_string()}))
                }
            }
            sleep(PAUSE);
        }
    }

    /// An attempt that was applied and then run again would leave two entries with this id.
    fn transfer(&self, client: &Client, teller: u64, id: u64) -> Result<(), Error> {
        let mut rng = rand::rng();
        let from = rng.random_range(0..ACCOUNTS);
        let amount = rng.random_range(1..100);
        let to = (from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS;
        let began = now();
        println!("{}", json!({"kind": "attempt", "id": id}));
        loop {
            let attempt = || {
                let mut transaction = client.begin()?;
                let mut add = |page, step| {
                    let [before] = numbers(&transaction.read(self.accounts, page, Access::Get)?);
                    transaction.write(self.accounts, page, page_of(client, &[before + step]));
                    Ok::<_, Error>(before)
                };
                let entries =
                    add(from, -amount).and(add(to, amount)).and(add(ACCOUNTS + teller, 1))?;
                let entry = page_of(client, &[id as i64, from as i64, to as i64, amount]);
                transaction.write(self.journal, teller * JOURNAL_PAGES + entries as u64, entry);
                transaction.commit()
            };
            match attempt() {
                Err(error) if error.is_retryable() => sleep(PAUSE.mul_f64(rng.random())),
                outcome => {
                    let version = outcome?;
                    println!(
                        "{}",
                        json!({"kind": "transfer", "id": id, "teller": teller, "began": began, "ended": now(), "version": version})
                    );
                    return Ok(());
                }
            }
        }
    }

    /// The snapshot is durable, so it is of a commit that stays in the history.
    fn audit(&self, client: &Client, teller: u64) -> Result<(), Error> {
        let snapshot = client.lasting_snapshot()?;
        let pages = snapshot.read(self.accounts, &Vec::from_iter(0..ACCOUNTS), Access::Get)?.pages;
        let balances = Vec::from_iter(pages.iter().flat_map(|page| numbers::<1>(&page.data)));
        let on_replica = client.info().replica.is_some();
        println!(
            "{}",
            json!({"kind": "audit", "teller": teller, "version": snapshot.version(), "balances": balances, "on_replica": on_replica})
        );
        Ok(())
    }
}
