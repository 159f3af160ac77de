//! Telling a slow call from a connection that has gone silent.
//!
//! While calls wait and nothing arrives, the watchdog sends an HTTP/2 ping and a probe, which is a
//! pipeline call that does nothing. The ping tests the path to the first HTTP/2 peer, and the probe
//! the rest of the path.
//!
//! The watchdog counts ticks instead of reading a clock. A blocking client's runtime does not run
//! between calls, and that time says nothing about the connection.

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

use super::{Attempt, Failure, RetryAction, call_table::CallTable};

const TICK: Duration = Duration::from_millis(250);
const PING_AFTER: Duration = Duration::from_secs(1);
/// A proxy's own pongs and window updates come to less than this in a tick.
const CONTROL_FRAME_BYTES: usize = 256;
/// From this size on, requests may be leaving slowly, and window updates show their progress.
const UPLOAD_BYTES: usize = 16 << 10;
/// A ping queues behind requests, and a server may read this much of them before it sends anything.
const UNANSWERED_BYTES: usize = 384 << 10;
/// The upload rates allowed for those bytes: normally, and after a connection has fallen silent.
const BYTES_PER_SECOND: f64 = (48 << 10) as f64;
const SLOW_BYTES_PER_SECOND: f64 = (10 << 10) as f64;

pub(super) struct Watchdog {
    tick: Pin<Box<Sleep>>,
    /// The bytes that have arrived since the last tick.
    received_bytes: Arc<AtomicUsize>,
    pings: PingPong,
    awaits_pong: bool,
    silent_for: Duration,
    ping_timeout: Duration,
    may_be_slow: bool,
}

impl Watchdog {
    pub fn new(
        received_bytes: Arc<AtomicUsize>,
        pings: PingPong,
        ping_timeout: Duration,
        may_be_slow: bool,
    ) -> Self {
        Self {
            tick: Box::pin(sleep(TICK)),
            received_bytes,
            pings,
            awaits_pong: false,
            silent_for: Duration::ZERO,
            ping_timeout,
            may_be_slow,
        }
    }

    pub fn has_ticked(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_ticked = false;
        while self.tick.as_mut().poll(cx).is_ready() {
            self.tick.as_mut().reset(Instant::now() + TICK);
            has_ticked = true;
        }
        has_ticked
    }

    pub fn check(&mut self, calls: &mut CallTable, cx: &mut Context<'_>) -> Attempt<()> {
        let has_ponged = self.awaits_pong && self.pings.poll_pong(cx).is_ready();
        self.awaits_pong &= !has_ponged;
        let received_bytes = self.received_bytes.swap(0, Relaxed);
        let awaited = calls.awaited_bytes();
        // Only the server can answer a pipeline call, so a proxy's control frames are not enough.
        let any_byte_will_do = calls.in_flight() == 0 || (awaited >= UPLOAD_BYTES && !has_ponged);
        let min_bytes = if any_byte_will_do { 1 } else { CONTROL_FRAME_BYTES };
        if std::mem::take(&mut calls.has_replied) || received_bytes >= min_bytes {
            self.silent_for = Duration::ZERO;
        }
        if calls.in_flight() + calls.stream_waits.len() == 0 {
            return Ok(());
        }
        self.silent_for += TICK;
        if self.silent_for == PING_AFTER {
            self.awaits_pong = self.awaits_pong || self.pings.send_ping(Ping::opaque()).is_ok();
            calls.probe();
        }
        let rate = if self.may_be_slow { SLOW_BYTES_PER_SECOND } else { BYTES_PER_SECOND };
        let sending = awaited.min(UNANSWERED_BYTES) as f64 / rate;
        // The probe may also queue behind requests that wait for the server's memory or its disk.
        let timeout = if self.awaits_pong { self.ping_timeout } else { 2 * self.ping_timeout };
        if self.silent_for <= PING_AFTER + timeout + Duration::from_secs_f64(sending) {
            return Ok(());
        }
        let silence = Failure::lost(format!("nothing came for {:?}", self.silent_for));
        Err(Failure { action: RetryAction::AwaitFailover, ..silence })
    }
}
