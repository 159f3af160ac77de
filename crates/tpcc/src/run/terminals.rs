//! The terminals: each runs one transaction after another at its home warehouse.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use eeva_client::Client;
use futures::future::try_join_all;
use serde::Serialize;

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
    pub mix: Mix,
    terminals: Vec<(Home, Random)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Until {
    Elapsed(Duration),
    /// Each terminal has completed this many transactions.
    Completed(u64),
}

/// What one completed transaction did, or the sum for many. Pages count only if the last attempt
/// read them.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    /// Orders that named an item that doesn't exist.
    pub rollbacks: u64,
    /// Commits refused because another transaction had changed a page.
    pub conflicts: u64,
    /// Attempts made again: after a conflict, or because their snapshot had expired.
    pub retries: u64,
    /// Pages that the buffer pool held.
    pub hits: u64,
    /// Pages that the buffer pool did not hold.
    pub misses: u64,
    /// Pages from the client's cache, which neither hit nor missed.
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
                let input = Input::draw(kind, *home, random);
                let begun = Instant::now();
                let counts = complete(client, catalog, &input).await?;
                observe.borrow_mut()(&Completed { kind, latency: begun.elapsed(), counts });
                count += 1;
            }
            Ok::<_, Error>(())
        });
        try_join_all(terminals).await?;
        Ok(started.elapsed())
    }
}

/// Retries the transaction until it commits or rolls back.
async fn complete(client: &Client, catalog: &Catalog, input: &Input) -> Result<Counts> {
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
        return Ok(counts);
    }
}
