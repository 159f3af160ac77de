//! The bulk load.

use std::{cell::Cell, time::Instant};

use eeva_client::{Client, Commit};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::{Error, Progress, Result, catalog::Catalog, error::require, population::populate};

/// Enough that the server syncs one batch while the next is made.
const PARTS_AT_ONCE: usize = 4;
/// Approximate sizes, for the progress bar.
const ITEM_BYTES: f64 = 8.7e6;
const WAREHOUSE_BYTES: f64 = 72e6;

/// The flags of `eeva tpcc load`.
#[derive(clap::Args)]
pub struct LoadSettings {
    /// The database's size. Each warehouse takes about 70 MiB
    #[arg(long, default_value_t = 10, value_name = "N")]
    pub warehouses: u16,
    /// The same seed gives the same rows
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub seed: u64,
    /// Drop the server's TPC-C tables first, if it has any
    #[arg(long)]
    pub replace: bool,
}

/// What was loaded.
#[derive(Serialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct LoadReport {
    pub warehouses: u16,
    /// Pages in all of the trees.
    pub pages: u64,
    pub bytes: u64,
    pub seconds: f64,
}

/// Fills a server with a new database, durably. Only the dates differ between loads with one seed.
/// What an interrupted load left is cleared first. If `stop` completes before the load does, drops
/// the unfinished tables and fails.
pub async fn load(
    client: &Client,
    LoadSettings { warehouses, seed, replace }: LoadSettings,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<LoadReport> {
    require(warehouses > 0, "a database needs at least one warehouse")?;
    let started = Instant::now();
    let (catalog, completion) = Catalog::create(client, warehouses, replace).await?;
    let expected_bytes = ITEM_BYTES + WAREHOUSE_BYTES * f64::from(warehouses);
    let bytes = Cell::new(0);
    let load_part = |part| {
        populate(&catalog, part, seed, async |pages| {
            let mut commit = Commit::new();
            for ((table, page), data) in pages {
                commit.write(table, page, data);
            }
            let batch_bytes = commit.written_bytes();
            client.commit(commit).await?;
            bytes.set(bytes.get() + batch_bytes);
            progress((bytes.get() as f64 / expected_bytes).min(1.0), "loading");
            Ok(())
        })
    };
    let loading =
        stream::iter(0..=warehouses).map(Ok).try_for_each_concurrent(PARTS_AT_ONCE, load_part);
    tokio::select! {
        loaded = loading => loaded?,
        () = stop => return catalog.remove(client).await.and(Err(Error::Interrupted)),
    }
    client.commit(completion).await?;
    Ok(LoadReport {
        warehouses,
        pages: bytes.get() / catalog.page_size as u64,
        bytes: bytes.get(),
        seconds: started.elapsed().as_secs_f64(),
    })
}
