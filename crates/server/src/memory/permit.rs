//! Reserved memory, which returns to the budget when dropped.

use std::sync::{
    Arc,
    atomic::Ordering::{Relaxed, SeqCst},
};

use bytes::Bytes;

use super::{CallAccount, MIN_BACKLOG_BYTES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Request,
    Reply,
    /// Outlives its request, as the entries of an unfinished `CommitInParts` do.
    Retained,
    /// The flow-control window of a stream that the server is not reading.
    PausedWindow,
}

pub(crate) struct MemoryPermit {
    account: Arc<CallAccount>,
    kind: Kind,
    bytes: usize,
    awaiting_client: bool,
}

impl MemoryPermit {
    /// The bytes must already be counted.
    pub(super) fn new(account: &Arc<CallAccount>, kind: Kind, bytes: usize) -> Self {
        Self { account: account.clone(), kind, bytes, awaiting_client: false }
    }

    /// Marks whether only the client can free the memory, by reading a reply or sending a request.
    pub(crate) fn set_awaiting_client(&mut self, awaiting_client: bool) {
        if self.bytes == 0 {
            return;
        }
        let connection = &self.account.connection;
        match (std::mem::replace(&mut self.awaiting_client, awaiting_client), awaiting_client) {
            (false, true) if connection.awaiting_client.fetch_add(self.bytes, Relaxed) == 0 => {
                connection.note_progress()
            }
            (true, false) => {
                connection.awaiting_client.fetch_sub(self.bytes, Relaxed);
                connection.note_progress();
            }
            _ => {}
        }
    }

    /// Merges a permit of the same account and kind. Neither may be awaiting the client.
    pub(crate) fn merge(&mut self, mut other: MemoryPermit) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Moves `bytes` into a new permit. `self` must not be awaiting the client.
    pub(crate) fn split_off(&mut self, bytes: usize) -> MemoryPermit {
        self.bytes -= bytes;
        Self::new(&self.account, self.kind, bytes)
    }

    /// Releases all but `bytes`.
    pub(crate) fn shrink_to(&mut self, bytes: usize) {
        self.set_awaiting_client(false);
        drop(self.split_off(self.bytes.saturating_sub(bytes)));
    }

    /// Ties the permit to a reply, so that it is released once the socket has the last byte.
    pub(crate) fn attach(mut self, reply: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct Owner<T>(T, #[expect(dead_code, reason = "held until dropped")] MemoryPermit);
        impl<T: AsRef<[u8]>> AsRef<[u8]> for Owner<T> {
            fn as_ref(&self) -> &[u8] {
                self.0.as_ref()
            }
        }
        self.set_awaiting_client(true);
        Bytes::from_owner(Owner(reply, self))
    }
}

impl Drop for MemoryPermit {
    fn drop(&mut self) {
        if self.bytes == 0 {
            return;
        }
        self.set_awaiting_client(false);
        let CallAccount { connection, backlog, backlog_shrank, .. } = &*self.account;
        if self.kind == Kind::PausedWindow {
            connection.paused_windows.fetch_sub(self.bytes, Relaxed);
            connection.budget.paused_windows.fetch_sub(self.bytes, Relaxed);
            return;
        }
        connection.held.fetch_sub(self.bytes, Relaxed);
        let used = connection.budget.used.fetch_sub(self.bytes, SeqCst) - self.bytes;
        if self.kind == Kind::Retained {
            connection.budget.retained.fetch_sub(self.bytes, Relaxed);
        }
        if self.kind == Kind::Reply && backlog.fetch_sub(self.bytes, SeqCst) >= MIN_BACKLOG_BYTES {
            backlog_shrank.notify(1);
        }
        // Exempt calls go on past the limit. Waking every waiter for each of them would be futile.
        if connection.budget.waiters.load(SeqCst) > 0 && used < connection.budget.limit {
            connection.budget.released.notify(usize::MAX);
        }
    }
}
