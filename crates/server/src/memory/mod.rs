//! Bounds on the server's memory: a [`Budget`] for messages, and the limit of the [`cgroup`].
//!
//! All requests and replies share one budget, which these rules keep fair:
//!
//! 1. A stream whose replies are not being read stops making more.
//! 2. Past the limit, large messages wait. Each connection has a small allowance that never waits.
//! 3. A stream that waits still fills its HTTP/2 window. Those windows have a limit of the same
//!    size, past which a connection with several waiting requests has further requests refused.
//! 4. While memory is short, connections that hold memory and make no progress are closed.
//!
//! A permit is released when dropped, so a call that fails or is cancelled leaks nothing.

pub(crate) mod cgroup;
mod permit;
mod stalls;

use std::sync::{
    Arc, Weak,
    atomic::{
        AtomicBool, AtomicU64, AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
};

use event_listener::Event;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use self::permit::Kind;
pub(crate) use self::permit::MemoryPermit;
use crate::limits::{MAX_REQUEST_BYTES, STREAM_WINDOW_BYTES};

/// The part of the budget that only messages may use: enough for two of the largest requests.
pub(crate) const MIN_FOR_MESSAGES_BYTES: usize = 2 * MAX_REQUEST_BYTES;
const CONNECTION_ALLOWANCE_BYTES: usize = 80 << 10;
/// Replies this small ignore the limit. A commit holds its request's memory while it reserves its
/// reply's, so waiting there could deadlock.
pub(crate) const SMALL_REPLY_BYTES: usize = 512;
/// The unsent replies at which a stream pauses: normally, and once half of the budget is used.
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const MIN_BACKLOG_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    /// The part of `used` that is of `Kind::Retained`.
    retained: AtomicUsize,
    /// The windows of streams that are not being read. Not a part of `used`.
    paused_windows: AtomicUsize,
    waiters: AtomicUsize,
    released: Event,
    /// The number of stall checks so far: a clock that is cheap to read.
    checks: AtomicU64,
    connections: Mutex<Vec<Weak<ConnectionAccount>>>,
    pub(crate) closed_for_stalling: AtomicU64,
}

/// One connection's part of the budget.
#[derive(Default)]
pub(crate) struct ConnectionAccount {
    budget: Arc<Budget>,
    held: AtomicUsize,
    /// Bytes that only the client can free, by reading a reply or sending the rest of a request.
    awaiting_client: AtomicUsize,
    paused_windows: AtomicUsize,
    last_progress: AtomicU64,
    pub(crate) authenticated: AtomicBool,
    /// Calls in progress, each of which has an account.
    calls: AtomicUsize,
    pub(crate) close: CancellationToken,
}

/// One call's part of the budget.
pub(crate) struct CallAccount {
    pub(crate) connection: Arc<ConnectionAccount>,
    backlog: AtomicUsize,
    backlog_shrank: Event,
    /// Queues the replies that wait for memory, so that only the first is woken.
    turn: tokio::sync::Mutex<()>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    pub(crate) fn connect(self: &Arc<Self>, close: CancellationToken) -> Arc<ConnectionAccount> {
        let budget = self.clone();
        let connection = Arc::new(ConnectionAccount { budget, close, ..Default::default() });
        self.connections.lock().push(Arc::downgrade(&connection));
        connection
    }
}

impl ConnectionAccount {
    pub(crate) fn open_account(self: &Arc<Self>) -> Arc<CallAccount> {
        self.calls.fetch_add(1, Relaxed);
        Arc::new(CallAccount {
            connection: self.clone(),
            backlog: 0.into(),
            backlog_shrank: Event::new(),
            turn: Default::default(),
        })
    }

    pub(crate) fn has_calls(&self) -> bool {
        self.calls.load(Relaxed) > 0
    }

    pub(crate) fn note_progress(&self) {
        self.last_progress.store(self.budget.checks.load(Relaxed), Relaxed);
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Drop for CallAccount {
    fn drop(&mut self) {
        self.connection.calls.fetch_sub(1, Relaxed);
    }
}

impl CallAccount {
    /// Whether callers should prefer small replies.
    pub(crate) fn is_under_pressure(&self) -> bool {
        self.connection.budget.used() > self.connection.budget.limit / 2
    }

    pub(crate) fn empty_reply_permit(self: &Arc<Self>) -> MemoryPermit {
        MemoryPermit::new(self, Kind::Reply, 0)
    }

    pub(crate) fn try_reserve_reply(self: &Arc<Self>, bytes: usize) -> Option<MemoryPermit> {
        if self.has_backlog() { None } else { self.try_reserve(Kind::Reply, bytes) }
    }

    /// Ignores the stream's backlog, for a reply that has already passed that check.
    pub(crate) fn try_extend_reply(self: &Arc<Self>, bytes: usize) -> Option<MemoryPermit> {
        self.try_reserve(Kind::Reply, bytes)
    }

    pub(crate) async fn reserve_reply(self: &Arc<Self>, bytes: usize) -> MemoryPermit {
        let _turn = self.turn.lock().await;
        self.while_behind(|| self.has_backlog()).await;
        self.reserve(Kind::Reply, bytes).await
    }

    /// Waits until the client has read nearly all replies.
    pub(crate) async fn until_caught_up(&self) {
        self.while_behind(|| self.backlog.load(SeqCst) >= MIN_BACKLOG_BYTES).await;
    }

    async fn while_behind(&self, is_behind: impl Fn() -> bool) {
        while is_behind() {
            let shrank = self.backlog_shrank.listen();
            if is_behind() {
                shrank.await;
            }
        }
    }

    /// `None` if the request is refused, because too many paused streams are waiting for memory.
    pub(crate) async fn reserve_request(self: &Arc<Self>, bytes: usize) -> Option<MemoryPermit> {
        if let Some(permit) = self.try_reserve(Kind::Request, bytes) {
            return Some(permit);
        }
        let ConnectionAccount { budget, paused_windows, .. } = &*self.connection;
        if budget.paused_windows.load(Relaxed) > budget.limit
            && paused_windows.load(Relaxed) > 2 * STREAM_WINDOW_BYTES
        {
            return None;
        }
        let _window = self.charge_window();
        Some(self.reserve(Kind::Request, bytes).await)
    }

    /// Counts the window of a stream that is not being read.
    pub(crate) fn charge_window(self: &Arc<Self>) -> MemoryPermit {
        self.connection.paused_windows.fetch_add(STREAM_WINDOW_BYTES, Relaxed);
        self.connection.budget.paused_windows.fetch_add(STREAM_WINDOW_BYTES, Relaxed);
        MemoryPermit::new(self, Kind::PausedWindow, STREAM_WINDOW_BYTES)
    }

    /// Charges the memory that decoding adds to a request, even past the limit.
    pub(crate) fn force_reserve(self: &Arc<Self>, bytes: usize) -> MemoryPermit {
        self.connection.budget.used.fetch_add(bytes, SeqCst);
        self.new_permit(Kind::Request, bytes)
    }

    pub(crate) fn empty_retained_permit(self: &Arc<Self>) -> MemoryPermit {
        self.new_permit(Kind::Retained, 0)
    }

    /// Reserves memory that outlives its request. Such memory has a lower limit of its own, so that
    /// it never blocks messages.
    pub(crate) fn try_retain(self: &Arc<Self>, bytes: usize) -> Option<MemoryPermit> {
        let budget = &self.connection.budget;
        let limit = budget.limit - MIN_FOR_MESSAGES_BYTES;
        let charge = |retained: usize| Some(retained + bytes).filter(|&total| total <= limit);
        budget.retained.fetch_update(Relaxed, Relaxed, charge).ok()?;
        budget.used.fetch_add(bytes, SeqCst);
        Some(self.new_permit(Kind::Retained, bytes))
    }

    pub(crate) fn has_unsent_replies(&self) -> bool {
        self.backlog.load(SeqCst) > 0
    }

    /// Whether the client is behind with reading replies.
    pub(crate) fn has_backlog(&self) -> bool {
        let most = if self.is_under_pressure() { MIN_BACKLOG_BYTES } else { MAX_BACKLOG_BYTES };
        self.backlog.load(SeqCst) >= most
    }

    async fn reserve(self: &Arc<Self>, kind: Kind, bytes: usize) -> MemoryPermit {
        if let Some(permit) = self.try_reserve(kind, bytes) {
            return permit;
        }
        let budget = &self.connection.budget;
        budget.waiters.fetch_add(1, SeqCst);
        let _waiting = Waiting(&budget.waiters);
        loop {
            let released = budget.released.listen();
            if let Some(permit) = self.try_reserve(kind, bytes) {
                return permit;
            }
            released.await;
        }
    }

    fn try_reserve(self: &Arc<Self>, kind: Kind, bytes: usize) -> Option<MemoryPermit> {
        let ConnectionAccount { budget, held, .. } = &*self.connection;
        let exempt = (kind == Kind::Reply && bytes <= SMALL_REPLY_BYTES)
            || held.load(Relaxed) + bytes <= CONNECTION_ALLOWANCE_BYTES;
        let charge =
            |used: usize| Some(used + bytes).filter(|&used| exempt || used <= budget.limit);
        budget.used.fetch_update(SeqCst, SeqCst, charge).ok()?;
        Some(self.new_permit(kind, bytes))
    }

    fn new_permit(self: &Arc<Self>, kind: Kind, bytes: usize) -> MemoryPermit {
        self.connection.held.fetch_add(bytes, Relaxed);
        if kind == Kind::Reply {
            self.backlog.fetch_add(bytes, SeqCst);
        }
        MemoryPermit::new(self, kind, bytes)
    }
}
