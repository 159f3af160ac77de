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
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Context,
    time::Duration,
};

use h2::{Ping, PingPong};
use tokio::time::{Instant, Sleep, sleep};

use super::{Attempt, Failure, Remedy, calls::Calls};

const TICK: Duration = Duration::from_millis(250);
const PING_AFTER: Duration = Duration::from_secs(1);
/// A ping queues behind requests, and a server is silent until it has read half of a stream's
/// window. So large requests earn more time, for a link this slow.
const SLOW_BYTES_PER_SECOND: f64 = (32 << 10) as f64;
const WINDOW_BYTES: usize = 256 << 10;

pub(super) struct Watchdog {
    tick: Pin<Box<Sleep>>,
    /// Set by the socket when bytes arrive.
    heard: Arc<AtomicBool>,
    pings: PingPong,
    is_ping_owed: bool,
    quiet: Duration,
    /// How long a ping may take.
    patience: Duration,
}

impl Watchdog {
    pub fn new(heard: Arc<AtomicBool>, pings: PingPong, patience: Duration) -> Self {
        let tick = Box::pin(sleep(TICK));
        Self { tick, heard, pings, is_ping_owed: false, quiet: Duration::ZERO, patience }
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
        let is_only_pong = has_ponged && calls.is_probe_owed();
        if self.heard.swap(false, Relaxed) && !is_only_pong {
            self.quiet = Duration::ZERO;
        }
        if calls.in_flight() + calls.other_waits == 0 {
            return Ok(());
        }
        self.quiet += TICK;
        if self.quiet == PING_AFTER {
            self.is_ping_owed = self.is_ping_owed || self.pings.send_ping(Ping::opaque()).is_ok();
            calls.probe();
        }
        let sending = calls.awaited_bytes().min(WINDOW_BYTES) as f64 / SLOW_BYTES_PER_SECOND;
        // The probe may also queue behind a request that waits for the server's memory.
        let patience = if self.is_ping_owed { self.patience } else { 2 * self.patience };
        if self.quiet <= PING_AFTER + patience + Duration::from_secs_f64(sending) {
            return Ok(());
        }
        let silence = Failure::lost(format!("nothing came for {:?}", self.quiet));
        Err(Failure { remedy: Remedy::Outwait, ..silence })
    }
}
