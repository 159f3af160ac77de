//! Replays a trace against a running server, and prints the miss ratio that the server had.
//!
//! ```text
//! eeva serve --pool-size 14MiB --policy opengauss &
//! cargo run --release --example replay < trace.csv
//! ```
//!
//! The trace is a header and then `op,table,page` rows. The server is `EEVA_SERVER`, or the default.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use anyhow::{Context, Result, bail};
use eeva_client::{Access, Client, Commit, DEFAULT_SERVER, Durability, TableId};
use futures::{StreamExt, TryStreamExt, stream};

const CALLS_IN_FLIGHT: usize = 8;
const PAGES_PER_CALL: usize = 8;

struct Row {
    /// `None` for a write.
    access: Option<Access>,
    table: u32,
    page: u64,
}

fn parse(line: &str) -> Result<Row> {
    let [op, table, page] = line.split(',').collect::<Vec<_>>()[..] else {
        bail!("expected three fields")
    };
    let access = match op {
        "get" => Some(Access::Get),
        "scan" => Some(Access::Scan),
        "write" => None,
        _ => bail!("unknown op {op:?}"),
    };
    Ok(Row { access, table: table.parse()?, page: page.parse()? })
}

/// Writes each page of the trace once. A streamed commit leaves the pool cold.
async fn load(client: &Client, rows: &[Row]) -> Result<BTreeMap<u32, TableId>> {
    let mut ids = BTreeMap::new();
    let mut commit = client.commit_stream().await?;
    let pages: BTreeSet<_> = rows.iter().map(|row| (row.table, row.page)).collect();
    for &table in pages.iter().map(|(table, _)| table).collect::<BTreeSet<_>>() {
        ids.insert(table, client.create_table_if_missing(&format!("replay.{table}")).await?.id);
    }
    for (table, page) in pages {
        commit.write(ids[&table], page, vec![1; client.page_size()]).await?;
    }
    commit.finish(Commit::new()).await?;
    Ok(ids)
}

async fn call(client: &Client, table: TableId, rows: &[Row]) -> eeva_client::Result<()> {
    let pages: Vec<_> = rows.iter().map(|row| row.page).collect();
    if let Some(access) = rows[0].access {
        return client.read(table, &pages, access).await.map(drop);
    }
    let mut commit = Commit::new();
    commit.durability(Durability::Buffered);
    for page in pages {
        commit.write(table, page, vec![2; client.page_size()]);
    }
    client.commit(commit).await.map(drop)
}

async fn hits_and_misses(client: &Client) -> Result<(u64, u64)> {
    let stats = client.stats().await?;
    Ok((
        stats.get_hits + stats.scan_hits + stats.write_hits,
        stats.get_misses + stats.scan_misses + stats.write_misses,
    ))
}

async fn replay(rows: &[Row]) -> Result<()> {
    let server = std::env::var("EEVA_SERVER").unwrap_or(DEFAULT_SERVER.into());
    let client = Client::connect(server).await?;
    let ids = load(&client, rows).await?;
    let before = hits_and_misses(&client).await?;
    let runs = rows.chunk_by(|a, b| (a.access, a.table) == (b.access, b.table));
    let calls = stream::iter(runs.flat_map(|run| run.chunks(PAGES_PER_CALL)));
    calls
        .map(|rows| call(&client, ids[&rows[0].table], rows))
        .buffered(CALLS_IN_FLIGHT)
        .try_collect::<()>()
        .await?;
    let after = hits_and_misses(&client).await?;
    let hits = after.0 - before.0;
    let misses = after.1 - before.1;
    println!(
        "{hits} hits, {misses} misses: miss ratio {:.4}",
        misses as f64 / (hits + misses) as f64
    );
    Ok(())
}

fn main() -> Result<()> {
    let lines = io::stdin().lines().zip(1..).skip(1);
    let rows = lines.map(|(line, number)| parse(&line?).with_context(|| format!("line {number}")));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(replay(&rows))
}
