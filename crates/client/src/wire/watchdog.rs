//! Telling a slow call from a connection that has gone silent.
//!
//! While calls wait and nothing arrives, it sends a ping, and a call on the pipeline that does
//! nothing. The ping tests the way to the first HTTP/2 peer, and the call the rest of the way.
//!
//! It counts ticks instead of reading a clock. A blocking client's runtime stands still between
//! calls, and that time is no evidence of anything.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::Context,
    time::Duration,
};

use h2::{Ping, PingPong};
use tokio::time::{Instant, Sleep, sleep};

use super::{Attempt, Failure, Remedy, calls::Calls};

const TICK: Duration = Duration::from_millis(250);
const PING_AFTER: Duration = Duration::from_secs(1);
/// A proxy's own pongs and window updates come to less than this in a tick.
const CHATTER_BYTES: usize = 256;
/// From this size on, requests may be leaving slowly, and window updates show their progress.
const UPLOAD_BYTES: usize = 16 << 10;
/// A ping queues behind requests, and a server may read this much of them before it says anything.
const UNANSWERED_BYTES: usize = 384 << 10;
/// The rates that those are given time for: at first, and on a link that has fallen silent before.
const BYTES_PER_SECOND: f64 = (48 << 10) as f64;
const SLOW_BYTES_PER_SECOND: f64 = (10 << 10) as f64;

pub(super) struct Watchdog {
    tick: Pin<Box<Sleep>>,
    /// The bytes that have arrived since the last tick.
    heard: Arc<AtomicUsize>,
    pings: PingPong,
    is_ping_owed: bool,
    quiet: Duration,
    /// How long a ping may take.
    patience: Duration,
    may_be_slow: bool,
}

impl Watchdog {
    pub fn new(
        heard: Arc<AtomicUsize>,
        pings: PingPong,
        patience: Duration,
        may_be_slow: bool,
    ) -> Self {
        let tick = Box::pin(sleep(TICK));
        Self {
            tick,
            heard,
            pings,
            is_ping_owed: false,
            quiet: Duration::ZERO,
            patience,
            may_be_slow,
        }
    }

    /// Whether it is time for a [`check`](Self::check).
    pub fn has_ticked(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_ticked = false;
        while self.tick.as_mut().poll(cx).is_ready() {
            self.tick.as_mut().reset(Instant::now() + TICK);
            has_ticked = true;
        }
        has_ticked
    }

    pub fn check(&mut self, calls: &mut Calls, cx: &mut Context<'_>) -> Attempt<()> {
        let has_ponged = self.is_ping_owed && self.pings.poll_pong(cx).is_ready();
        self.is_ping_owed &= !has_ponged;
        let (heard, awaited) = (self.heard.swap(0, Relaxed), calls.awaited_bytes());
        // Only the server can answer on the pipeline, so then a proxy's chatter is not enough.
        let any_byte_will_do = calls.in_flight() == 0 || (awaited >= UPLOAD_BYTES && !has_ponged);
        let least = if any_byte_will_do { 1 } else { CHATTER_BYTES };
        if std::mem::take(&mut calls.has_replied) || heard >= least {
            self.quiet = Duration::ZERO;
        }
        if calls.in_flight() + calls.other_waits.len() == 0 {
            return Ok(());
        }
        self.quiet += TICK;
        if self.quiet == PING_AFTER {
            self.is_ping_owed = self.is_ping_owed || self.pings.send_ping(Ping::opaque()).is_ok();
            calls.probe();
        }
        let rate = if self.may_be_slow { SLOW_BYTES_PER_SECOND } else { BYTES_PER_SECOND };
        let sending = awaited.min(UNANSWERED_BYTES) as f64 / rate;
        // The probe may also queue behind requests that wait for the server's memory or its disk.
        let patience = if self.is_ping_owed { self.patience } else { 2 * self.patience };
        if self.quiet <= PING_AFTER + patience + Duration::from_secs_f64(sending) {
            return Ok(());
        }
        let silence = Failure::lost(format!("nothing came for {:?}", self.quiet));
        Err(Failure { remedy: Remedy::Outwait, ..silence })
    }
}
