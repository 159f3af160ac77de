//! A small frontend: a transactional key-value store, as a hash table of pages.
//!
//! ```text
//! cargo run --example key_value -- set colour green
//! cargo run --example key_value -- get colour
//! cargo run --example key_value -- rename colour shade
//! ```
//!
//! The server is `EEVA_SERVER`, or the default address.

use std::{collections::BTreeMap, env};

use anyhow::{Context, Result, bail, ensure};
use eeva_client::{
    Access, DEFAULT_SERVER, Table,
    blocking::{Client, Transaction},
};

/// Pages never written take no space, so there may be many.
const BUCKETS: u64 = 1 << 16;

/// A page holds one bucket as JSON, and then zeros.
type Bucket = BTreeMap<String, String>;

fn main() -> Result<()> {
    let client = Client::connect(env::var("EEVA_SERVER").unwrap_or(DEFAULT_SERVER.into()))?;
    let table = client.create_table_if_missing("example.key_value")?;
    let arguments: Vec<_> = env::args().skip(1).collect();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    // After a conflict with another process, the closure runs again on newer pages.
    let value = client.transact(|transaction| {
        let mut store = Store::open(transaction, &table)?;
        match arguments[..] {
            ["get", key] => store.get(key),
            ["set", key, value] => store.set(key, Some(value.into())).map(|()| value.into()),
            ["rename", old, new] => {
                let value = store.get(old)?;
                store.set(old, None)?;
                store.set(new, Some(value.clone())).map(|()| value)
            }
            _ => bail!("usage: get KEY | set KEY VALUE | rename OLD NEW"),
        }
    })?;
    println!("{value}");
    Ok(())
}

struct Store<'a> {
    transaction: &'a mut Transaction,
    table: &'a Table,
}

impl<'a> Store<'a> {
    fn open(transaction: &'a mut Transaction, table: &'a Table) -> Result<Self> {
        if transaction.page_count(table)? == 0 {
            transaction.resize(table.id, BUCKETS);
        }
        Ok(Self { transaction, table })
    }

    fn get(&mut self, key: &str) -> Result<String> {
        self.bucket(key)?.0.remove(key).with_context(|| format!("there is no key {key:?}"))
    }

    fn set(&mut self, key: &str, value: Option<String>) -> Result<()> {
        let (mut bucket, page_size) = self.bucket(key)?;
        match value {
            Some(value) => bucket.insert(key.into(), value),
            None => bucket.remove(key),
        };
        let mut page = serde_json::to_vec(&bucket)?;
        ensure!(page.len() <= page_size, "the bucket of {key:?} is full");
        page.resize(page_size, 0);
        self.transaction.write(self.table.id, page_of(key), page);
        Ok(())
    }

    /// Also returns the size of a page.
    fn bucket(&mut self, key: &str) -> Result<(Bucket, usize)> {
        let page = self.transaction.read(self.table.id, page_of(key), Access::Get)?;
        let json = page.split(|&byte| byte == 0).next().unwrap_or_default();
        let bucket = if json.is_empty() { Bucket::new() } else { serde_json::from_slice(json)? };
        Ok((bucket, page.len()))
    }
}

/// The hash is part of the stored format, so it can't be std's, which may change.
fn page_of(key: &str) -> u64 {
    key.bytes().fold(0, |hash, byte| (hash * 31 + u64::from(byte)) % BUCKETS)
}
