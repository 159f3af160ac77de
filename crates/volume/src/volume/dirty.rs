//! The writes and discards that no acknowledged commit has yet.
//!
//! A *round* is the time between two attempts at a commit. Each change is tagged with its round, so that
//! an acknowledgement removes exactly the changes that were made before its attempt.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;
use eeva_client::{Commit, TableId};

/// About what a discard takes in a commit's message.
const DISCARD_BYTES: usize = 32;

#[derive(Default)]
pub(super) struct Dirty {
    /// By address. No page here was written before a discard of it.
    pages: BTreeMap<u64, (u64, Bytes)>,
    discards: Vec<(u64, Range<u64>)>,
    /// How many rounds have ended.
    rounds: u64,
}

impl Dirty {
    /// The round that is under way. The first is 1.
    pub fn round(&self) -> u64 {
        self.rounds + 1
    }

    pub fn bytes(&self, page_size: usize) -> usize {
        self.pages.len() * page_size + self.discards.len() * DISCARD_BYTES
    }

    pub fn page(&self, address: u64) -> Option<&Bytes> {
        self.pages.get(&address).map(|(_, page)| page)
    }

    pub fn write(&mut self, address: u64, page: Bytes) {
        self.pages.insert(address, (self.round(), page));
    }

    pub fn discard(&mut self, addresses: Range<u64>) {
        while let Some((&address, _)) = self.pages.range(addresses.clone()).next() {
            self.pages.remove(&address);
        }
        self.discards.push((self.round(), addresses));
    }

    /// Ends the round. The server applies a commit's discards before its writes.
    pub fn end_round(&mut self, table: TableId) -> Commit {
        self.rounds += 1;
        let mut commit = Commit::new();
        for (_, addresses) in &self.discards {
            commit.discard(table, addresses.clone());
        }
        for (address, (_, page)) in &self.pages {
            commit.write(table, *address, page.clone());
        }
        commit
    }

    /// The commit that ended `round` is durable.
    pub fn remove_through(&mut self, round: u64) {
        self.pages.retain(|_, (written_in, _)| *written_in > round);
        self.discards.retain(|(made_in, _)| *made_in > round);
    }
}
