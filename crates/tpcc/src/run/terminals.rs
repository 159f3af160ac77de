//! The terminals: each runs one transaction after another at its home warehouse.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use eeva_client::Client;
use futures::future::try_join_all;

use crate::{
    Error, Mix, Result,
    catalog::Catalog,
    database::Database,
    error::require,
    mix::Kind,
    random::Random,
    transactions::{Abort, Home, Input},
};

/// Keeps the terminals' random streams apart from those of the load.
const FIRST_STREAM: u64 = 1 << 32;

/// The terminals share one task and one connection, so their calls are sent together.
pub(crate) struct Terminals {
    client: Client,
    catalog: Catalog,
    mix: Mix,
    terminals: Vec<(Home, Random)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Until {
    Elapsed(Duration),
    /// Each terminal has completed this many transactions.
    Completed(u64),
}

/// What one transaction, or many, did.
#[derive(Default)]
pub(crate) struct Counts {
    pub rollbacks: u64,
    /// Attempts that were refused at their commit.
    pub conflicts: u64,
    /// Attempts before the last, for any reason.
    pub retries: u64,
    /// The pages that the last attempt read.
    pub hits: u64,
    pub misses: u64,
    pub cached: u64,
}

/// One transaction that committed, or rolled back as its input demanded.
pub(crate) struct Completed {
    pub kind: Kind,
    /// From the start of the first attempt.
    pub latency: Duration,
    pub counts: Counts,
}

impl Terminals {
    pub async fn open(client: &Client, mix: Mix, count: Option<u16>, seed: u64) -> Result<Self> {
        require(count != Some(0), "a run needs at least one terminal")?;
        let catalog = Catalog::open(client).await?;
        let warehouses = catalog.warehouses;
        let terminals = (0..count.unwrap_or(warehouses)).map(|index| {
            let home = Home { warehouse: index % warehouses + 1, warehouses };
            (home, Random::new(seed, FIRST_STREAM + u64::from(index)))
        });
        Ok(Self { client: client.clone(), catalog, mix, terminals: terminals.collect() })
    }

    pub fn len(&self) -> usize {
        self.terminals.len()
    }

    /// Returns the elapsed time. The next call continues each terminal's stream of inputs.
    pub async fn drive(
        &mut self,
        until: Until,
        observe: impl FnMut(&Completed),
    ) -> Result<Duration> {
        let started = Instant::now();
        let observe = &RefCell::new(observe);
        let client = &self.client;
        let catalog = &self.catalog;
        let mix = self.mix;
        let terminals = self.terminals.iter_mut().map(|(home, random)| async move {
            let mut count = 0;
            while match until {
                Until::Elapsed(length) => started.elapsed() < length,
                Until::Completed(quota) => count < quota,
            } {
                let kind = mix.choose(random);
                let completed =
                    complete(client, catalog, kind, &Input::draw(kind, *home, random)).await?;
                observe.borrow_mut()(&completed);
                count += 1;
            }
            Ok::<_, Error>(())
        });
        try_join_all(terminals).await?;
        Ok(started.elapsed())
    }
}

async fn complete(
    client: &Client,
    catalog: &Catalog,
    kind: Kind,
    input: &Input,
) -> Result<Completed> {
    let started = Instant::now();
    let mut counts = Counts::default();
    let mut attempts = 0;
    let mut reached_commit = false;
    loop {
        let outcome = client.transact(async |transaction| {
            counts.conflicts += u64::from(reached_commit);
            attempts += 1;
            let outcome = input.execute(&mut Database { catalog, pager: transaction }).await;
            reached_commit = outcome.is_ok();
            counts.hits = transaction.hits();
            counts.misses = transaction.pages_fetched().saturating_sub(counts.hits);
            counts.cached = transaction.pages_cached();
            outcome
        });
        counts.rollbacks = match outcome.await {
            Ok(_) => 0,
            Err(Abort::Rollback) => 1,
            // Retry without limit: each conflict means that another transaction committed.
            Err(Abort::Failed(Error::Client(eeva_client::Error::Conflict(_)))) => continue,
            Err(Abort::Failed(error)) => return Err(error),
        };
        counts.retries = attempts - 1;
        return Ok(Completed { kind, latency: started.elapsed(), counts });
    }
}
