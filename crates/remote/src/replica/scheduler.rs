//! When a replica polls the remote, and when a standby considers its writer dead. No I/O.
//!
//! A writer is also silent in an outage, which must not count if the standby shares it. So a
//! standby makes *trials*: it reads the log, and tries the requests that a commit needs. It takes
//! over only after two have succeeded, far enough apart for the writer to have recovered.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Options, options::Tuning};

/// A takeover that keeps failing waits up to this many times as long.
const MAX_BACKOFF_FACTOR: u32 = 8;

/// What a poll of the remote found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PollResult {
    Nothing,
    /// Objects without commits, such as an idle writer's heartbeats.
    Heartbeats,
    Commits,
}

pub(super) struct Scheduler {
    tuning: Tuning,
    max_lag: Option<Duration>,
    take_over_after: Option<Duration>,
    hears_writer: bool,
    /// The interval between polls while the writer is unreachable.
    pause: Duration,
    last_poll: Instant,
    last_found: PollResult,
    /// Somebody waits for the next poll.
    pub(super) is_poll_requested: bool,
    silence: Duration,
    /// The length of the silence when the first trial ended.
    first_trial: Option<Duration>,
    /// Silence does not count until then, while a new writer waits out its predecessor's lease.
    grace_until: Instant,
    backoff_factor: u32,
    last_tick: Instant,
}

impl Scheduler {
    pub(super) fn new(tuning: &Tuning, options: &Options) -> Self {
        let now = Instant::now();
        Self {
            tuning: tuning.clone(),
            max_lag: options.max_lag,
            take_over_after: options.take_over_after,
            hears_writer: false,
            pause: Duration::ZERO,
            last_poll: now,
            last_found: PollResult::Nothing,
            is_poll_requested: false,
            silence: Duration::ZERO,
            first_trial: None,
            grace_until: now,
            backoff_factor: 1,
            last_tick: now,
        }
    }

    /// `report` is when a live writer last reported. Time in which this process was paused is no
    /// evidence of silence, so a long step counts as a short one.
    pub(super) fn tick(&mut self, report: Option<Instant>) {
        let step = std::mem::replace(&mut self.last_tick, Instant::now()).elapsed();
        let counted = self.silence + step.min(self.tuning.report_timeout());
        self.silence = report.map_or(counted, |at| at.elapsed().min(counted));
        if report.is_some() {
            self.first_trial = None;
            self.grace_until = self.last_tick;
        } else if self.last_tick < self.grace_until {
            self.note_life();
        }
        if self.hears_writer && report.is_none() {
            self.pause = Duration::ZERO;
        }
        self.hears_writer = report.is_some();
    }

    pub(super) fn is_poll_due(&self, lag: Duration) -> bool {
        let is_urgent = self.is_poll_requested || self.max_lag.is_some_and(|most| lag >= most / 2);
        let pause = match (is_urgent, self.hears_writer) {
            (true, _) => Duration::ZERO,
            // The writer may have been replaced without knowing.
            (_, true) => self.tuning.poll,
            _ => self.pause,
        };
        self.last_poll.elapsed() >= pause.max(self.tuning.heartbeat)
    }

    pub(super) fn note_poll(&mut self, began: Instant, found: PollResult) {
        let quickest = 2 * self.tuning.heartbeat;
        let poll = self.tuning.poll;
        self.pause = match found {
            PollResult::Commits => quickest,
            // While a new writer starts, its claim is soon followed by more.
            PollResult::Heartbeats if self.pause < poll / 2 => (2 * self.pause).max(quickest),
            PollResult::Heartbeats => poll,
            PollResult::Nothing => (2 * self.pause).max(quickest).min(poll / 2),
        };
        self.last_poll = began;
        self.last_found = found;
        self.is_poll_requested = false;
        // A slow poll suggests an outage, after which the writer needs time to recover.
        if began.elapsed() >= self.tuning.slow_after {
            self.note_life();
        }
    }

    pub(super) fn note_life(&mut self) {
        self.silence = Duration::ZERO;
        self.first_trial = None;
        self.last_tick = Instant::now();
    }

    pub(super) fn is_trial_due(&self) -> bool {
        let Some(after) = self.take_over_after else { return false };
        let limit = after.saturating_mul(self.backoff_factor);
        let recovery = self.tuning.recovery_time();
        let due = match self.first_trial {
            Some(first) => limit.max(first + recovery),
            // Early, so that the second trial is on time, unless the last poll found the writer alive.
            None if self.last_found == PollResult::Nothing => limit.saturating_sub(recovery),
            None => limit,
        };
        !self.hears_writer && self.last_tick >= self.grace_until && self.silence >= due
    }

    /// Returns whether it is time to take over.
    pub(super) fn note_trial(&mut self, began: Instant, has_succeeded: bool) -> bool {
        if !has_succeeded || began.elapsed() >= self.tuning.slow_after {
            self.note_life();
            return false;
        }
        if self.first_trial.is_none() && !self.hears_writer {
            self.first_trial = Some(self.silence);
            return false;
        }
        self.is_trial_due()
    }

    /// Another server has taken an epoch, and is likely to be the writer in a moment.
    pub(super) fn note_rival(&mut self) {
        self.note_life();
        self.grace_until = self.last_tick + self.tuning.lease_wait();
        self.pause = Duration::ZERO;
    }

    /// Backs off, so that standbys whose takeovers outlast the timeout don't fence each other for ever.
    pub(super) fn note_failed_takeover(&mut self) {
        self.note_rival();
        self.backoff_factor = MAX_BACKOFF_FACTOR.min(2 * self.backoff_factor);
    }

    /// The last epoch's writer has begun to serve.
    pub(super) fn note_writer(&mut self) {
        self.backoff_factor = 1;
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use tokio::time::advance;

    use super::*;

    const STEP: Duration = Duration::from_millis(50);

    fn scheduler(take_over_after: Option<Duration>) -> Scheduler {
        Scheduler::new(&Tuning::default(), &Options { take_over_after, ..Options::new("") })
    }

    /// Averaged over ten minutes beside an idle, unreachable writer, after a minute to settle.
    async fn requests_a_minute(interval: Duration) -> u32 {
        let mut scheduler = scheduler(None);
        let began = Instant::now();
        let mut heartbeats = 0;
        let mut requests = 0;
        while began.elapsed() < Duration::from_secs(660) {
            advance(STEP).await;
            scheduler.tick(None);
            if scheduler.is_poll_due(Duration::ZERO) {
                let so_far = began.elapsed().div_duration_f64(interval) as u64;
                let is_new = std::mem::replace(&mut heartbeats, so_far) < so_far;
                if began.elapsed() > Duration::from_secs(60) {
                    requests += 1 + u32::from(is_new);
                }
                let found = if is_new { PollResult::Heartbeats } else { PollResult::Nothing };
                scheduler.note_poll(Instant::now(), found);
            }
        }
        requests.div_ceil(10)
    }

    #[tokio::test(start_paused = true)]
    async fn an_idle_replica_makes_few_requests_however_often_its_writer_beats() {
        for millis in
            [333, 1000, 3333, 5000, 7000, 10_000, 13_000, 15_000, 20_000, 30_000, 60_000, 1 << 40]
        {
            let requests = requests_a_minute(Duration::from_millis(millis)).await;
            assert!((5..=15).contains(&requests), "{requests} with a beat of {millis} ms");
        }
    }

    /// How long a standby that hears nothing takes, if its trials fail during `outage`.
    async fn millis_to_takeover(mut standby: Scheduler, outage: Range<u128>) -> u128 {
        let began = Instant::now();
        loop {
            standby.tick(None);
            let millis = began.elapsed().as_millis();
            if standby.is_trial_due()
                && standby.note_trial(Instant::now(), !outage.contains(&millis))
            {
                return millis;
            }
            advance(STEP).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_standbys_own_pause_is_not_the_writers_silence() {
        let scheduler = scheduler(Some(Duration::from_secs(3)));
        advance(Duration::from_secs(3600)).await;
        assert_eq!(millis_to_takeover(scheduler, 0..0).await, 2500);
    }

    #[tokio::test(start_paused = true)]
    async fn a_writer_gets_time_to_recover_from_any_outage_that_explains_its_silence() {
        for seconds in [1, 3, 10] {
            for end in (0..20_000).step_by(350) {
                let standby = scheduler(Some(Duration::from_secs(seconds)));
                let millis = millis_to_takeover(standby, 0..end).await;
                assert!(millis >= end + 1500, "after {end} ms, with {seconds} s");
            }
        }
    }
}
