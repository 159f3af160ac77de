//! The memory budget for requests and replies, with an account for each connection and each call.

mod grant;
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

pub(crate) use self::grant::Grant;
use self::grant::Kind;

/// The part of the budget that only messages may use: enough for two of the largest requests.
pub(crate) const MIN_FOR_MESSAGES_BYTES: usize = 2 * crate::grpc::MAX_REQUEST_BYTES;
/// What a client may send on a stream beyond what the server has read.
pub(crate) const STREAM_WINDOW_BYTES: usize = 256 << 10;
const CONNECTION_ALLOWANCE_BYTES: usize = 80 << 10;
/// Replies this small ignore the limit. A commit holds its request's memory while it reserves its
/// reply's, so waiting there could deadlock.
pub(crate) const SMALL_REPLY_BYTES: usize = 512;
/// The unsent replies at which a stream pauses: normally, and once half of the budget is used.
const STREAM_BACKLOG_BYTES: usize = 8 << 20;
const TIGHT_STREAM_BACKLOG_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    /// The part of `used` that is of `Kind::Kept`.
    kept: AtomicUsize,
    /// The windows of streams that are not being read. Not a part of `used`.
    parked: AtomicUsize,
    waiters: AtomicUsize,
    released: Event,
    /// The number of stall checks so far: a clock that is cheap to read.
    checks: AtomicU64,
    connections: Mutex<Vec<Weak<Connection>>>,
    pub(crate) closed_for_stalling: AtomicU64,
}

/// One connection's part of the budget.
pub(crate) struct Connection {
    budget: Arc<Budget>,
    held: AtomicUsize,
    /// Bytes that only the client can free, by reading a reply or sending the rest of a request.
    owed: AtomicUsize,
    parked: AtomicUsize,
    last_progress: AtomicU64,
    pub(crate) authenticated: AtomicBool,
    /// Calls in progress, each of which has an account.
    calls: AtomicUsize,
    pub(crate) close: CancellationToken,
}

/// One call's part of the budget.
pub(crate) struct Account {
    connection: Arc<Connection>,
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

    fn is_tight(&self) -> bool {
        self.used() > self.limit / 2
    }

    pub(crate) fn connect(self: &Arc<Self>, close: CancellationToken) -> Arc<Connection> {
        let connection = Arc::new(Connection {
            budget: self.clone(),
            held: 0.into(),
            owed: 0.into(),
            parked: 0.into(),
            last_progress: 0.into(),
            authenticated: false.into(),
            calls: 0.into(),
            close,
        });
        self.connections.lock().push(Arc::downgrade(&connection));
        connection
    }
}

impl Connection {
    pub(crate) fn open_account(self: &Arc<Self>) -> Arc<Account> {
        self.calls.fetch_add(1, Relaxed);
        Arc::new(Account {
            connection: self.clone(),
            backlog: 0.into(),
            backlog_shrank: Event::new(),
            turn: Default::default(),
        })
    }

    pub(crate) fn has_calls(&self) -> bool {
        self.calls.load(Relaxed) > 0
    }

    fn note_progress(&self) {
        self.last_progress.store(self.budget.checks.load(Relaxed), Relaxed);
    }
}

struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.connection.calls.fetch_sub(1, Relaxed);
    }
}

impl Account {
    /// Whether callers should prefer small replies.
    pub(crate) fn is_tight(&self) -> bool {
        self.connection.budget.is_tight()
    }

    pub(crate) fn note_progress(&self) {
        self.connection.note_progress();
    }

    pub(crate) fn no_reply(self: &Arc<Self>) -> Grant {
        Grant::new(self, Kind::Reply, 0)
    }

    pub(crate) fn try_reply(self: &Arc<Self>, bytes: usize) -> Option<Grant> {
        if self.has_backlog() { None } else { self.try_take(Kind::Reply, bytes) }
    }

    /// Ignores the stream's backlog, for a reply that has already passed that check.
    pub(crate) fn try_later_reply(self: &Arc<Self>, bytes: usize) -> Option<Grant> {
        self.try_take(Kind::Reply, bytes)
    }

    pub(crate) async fn reply(self: &Arc<Self>, bytes: usize) -> Grant {
        let _turn = self.turn.lock().await;
        self.while_behind(|| self.has_backlog()).await;
        self.take(Kind::Reply, bytes).await
    }

    /// Waits until the client has read nearly all replies.
    pub(crate) async fn until_caught_up(&self) {
        self.while_behind(|| self.backlog.load(SeqCst) >= TIGHT_STREAM_BACKLOG_BYTES).await;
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
    pub(crate) async fn request(self: &Arc<Self>, bytes: usize) -> Option<Grant> {
        if let Some(grant) = self.try_take(Kind::Request, bytes) {
            return Some(grant);
        }
        let Connection { budget, parked, .. } = &*self.connection;
        if budget.parked.load(Relaxed) > budget.limit
            && parked.load(Relaxed) > 2 * STREAM_WINDOW_BYTES
        {
            return None;
        }
        let _window = self.park();
        Some(self.take(Kind::Request, bytes).await)
    }

    /// Counts the window of a stream that is not being read.
    pub(crate) fn park(self: &Arc<Self>) -> Grant {
        self.connection.parked.fetch_add(STREAM_WINDOW_BYTES, Relaxed);
        self.connection.budget.parked.fetch_add(STREAM_WINDOW_BYTES, Relaxed);
        Grant::new(self, Kind::Parked, STREAM_WINDOW_BYTES)
    }

    /// Charges the memory that decoding adds to a request, even past the limit.
    pub(crate) fn overdraw(self: &Arc<Self>, bytes: usize) -> Grant {
        self.connection.budget.used.fetch_add(bytes, SeqCst);
        self.grant(Kind::Request, bytes)
    }

    pub(crate) fn keep_nothing(self: &Arc<Self>) -> Grant {
        self.grant(Kind::Kept, 0)
    }

    /// Reserves memory that outlives its request. Such memory has a lower limit of its own, so that
    /// it never blocks messages.
    pub(crate) fn try_keep(self: &Arc<Self>, bytes: usize) -> Option<Grant> {
        let budget = &self.connection.budget;
        let charge = |kept: usize| {
            Some(kept + bytes).filter(|&kept| kept <= budget.limit - MIN_FOR_MESSAGES_BYTES)
        };
        budget.kept.fetch_update(Relaxed, Relaxed, charge).ok()?;
        budget.used.fetch_add(bytes, SeqCst);
        Some(self.grant(Kind::Kept, bytes))
    }

    pub(crate) fn has_unsent_replies(&self) -> bool {
        self.backlog.load(SeqCst) > 0
    }

    /// Whether the client is behind with reading replies.
    pub(crate) fn has_backlog(&self) -> bool {
        let most = if self.is_tight() { TIGHT_STREAM_BACKLOG_BYTES } else { STREAM_BACKLOG_BYTES };
        self.backlog.load(SeqCst) >= most
    }

    async fn take(self: &Arc<Self>, kind: Kind, bytes: usize) -> Grant {
        if let Some(grant) = self.try_take(kind, bytes) {
            return grant;
        }
        let budget = &self.connection.budget;
        budget.waiters.fetch_add(1, SeqCst);
        let _waiting = Waiting(&budget.waiters);
        loop {
            let released = budget.released.listen();
            if let Some(grant) = self.try_take(kind, bytes) {
                return grant;
            }
            released.await;
        }
    }

    fn try_take(self: &Arc<Self>, kind: Kind, bytes: usize) -> Option<Grant> {
        let Connection { budget, held, .. } = &*self.connection;
        let exempt = (kind == Kind::Reply && bytes <= SMALL_REPLY_BYTES)
            || held.load(Relaxed) + bytes <= CONNECTION_ALLOWANCE_BYTES;
        let charge =
            |used: usize| Some(used + bytes).filter(|&used| exempt || used <= budget.limit);
        budget.used.fetch_update(SeqCst, SeqCst, charge).ok()?;
        Some(self.grant(kind, bytes))
    }

    fn grant(self: &Arc<Self>, kind: Kind, bytes: usize) -> Grant {
        self.connection.held.fetch_add(bytes, Relaxed);
        if kind == Kind::Reply {
            self.backlog.fetch_add(bytes, SeqCst);
        }
        Grant::new(self, kind, bytes)
    }
}
