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

/// They share one task and one connection, so their calls leave together.
pub(crate) struct Terminals {
    client: Client,
    catalog: Catalog,
    mix: Mix,
    each: Vec<(Home, Random)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Until {
    Elapsed(Duration),
    /// Each terminal has completed this many transactions.
    Completed(u64),
}

/// One transaction that committed, or rolled back as its input demanded.
#[derive(Default)]
pub(crate) struct Completed {
    pub kind: Kind,
    pub rolled_back: bool,
    /// From the start of the first attempt.
    pub latency: Duration,
    /// The pages that the last attempt read.
    pub hits: u64,
    pub misses: u64,
    pub cached: u64,
    /// Attempts that were refused at their commit.
    pub conflicts: u64,
    /// Attempts before the last, for any reason.
    pub retries: u64,
}

impl Terminals {
    pub async fn open(client: &Client, mix: Mix, count: Option<u16>, seed: u64) -> Result<Self> {
        require(count != Some(0), "a run needs at least one terminal")?;
        let catalog = Catalog::open(client).await?;
        let warehouses = catalog.warehouses;
        let each = (0..count.unwrap_or(warehouses)).map(|index| {
            let home = Home { warehouse: index % warehouses + 1, warehouses };
            (home, Random::new(seed, FIRST_STREAM + u64::from(index)))
        });
        Ok(Self { client: client.clone(), catalog, mix, each: each.collect() })
    }

    pub fn len(&self) -> usize {
        self.each.len()
    }

    /// Returns how long it took. The next call goes on with the next inputs.
    pub async fn drive(
        &mut self,
        until: Until,
        observe: impl FnMut(&Completed),
    ) -> Result<Duration> {
        let (started, observe) = (Instant::now(), &RefCell::new(observe));
        let (client, catalog, mix) = (&self.client, &self.catalog, self.mix);
        let terminals = self.each.iter_mut().map(|(home, random)| async move {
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
    let mut completed = Completed { kind, ..Completed::default() };
    let (mut attempts, mut reached_commit) = (0, false);
    loop {
        let outcome = client.transact(async |transaction| {
            completed.conflicts += u64::from(reached_commit);
            attempts += 1;
            let outcome = input.execute(&mut Database { catalog, pager: transaction }).await;
            reached_commit = outcome.is_ok();
            completed.hits = transaction.hits();
            completed.misses = transaction.pages_fetched().saturating_sub(completed.hits);
            completed.cached = transaction.pages_cached();
            outcome
        });
        let rolled_back = match outcome.await {
            Ok(_) => false,
            Err(Abort::Rollback) => true,
            // However crowded a warehouse is, each conflict means that somebody else got through.
            Err(Abort::Failed(Error::Client(eeva_client::Error::Conflict(_)))) => continue,
            Err(Abort::Failed(error)) => return Err(error),
        };
        return Ok(Completed {
            rolled_back,
            latency: started.elapsed(),
            retries: attempts - 1,
            ..completed
        });
    }
}
