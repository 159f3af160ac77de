//! When a replica looks at the remote by itself, and when it takes its writer for dead.
//!
//! A writer is silent in an outage too, and one that the standby shares must not count. So a standby
//! makes *trials*: it looks at the log, and tries the requests that a commit needs. It takes over only
//! after two have succeeded, with enough silence between them for the writer to have recovered.

use std::time::Duration;

use tokio::time::Instant;

use crate::{Options, options::Tuning};

/// A takeover that keeps failing waits up to this many times as long.
const MAX_HESITATION: u32 = 8;

/// What a look has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    Nothing,
    /// Objects without commits, such as an idle writer's beats.
    Life,
    Commits,
}

pub(super) struct Pace {
    tuning: Tuning,
    max_lag: Option<Duration>,
    take_over_after: Option<Duration>,
    hears_writer: bool,
    /// Between looks, while it does not.
    pause: Duration,
    last_look: Instant,
    last_found: Found,
    /// Somebody waits for the next look.
    pub(super) is_urged: bool,
    silence: Duration,
    /// The silence so far when the first trial ended.
    first_trial: Option<Duration>,
    /// A new writer is silent until then, while it waits for its predecessor's lease to run out.
    excused_until: Instant,
    hesitation: u32,
    last_tick: Instant,
}

impl Pace {
    pub(super) fn new(tuning: &Tuning, options: &Options) -> Self {
        let now = Instant::now();
        Self {
            tuning: tuning.clone(),
            max_lag: options.max_lag,
            take_over_after: options.take_over_after,
            hears_writer: false,
            pause: Duration::ZERO,
            last_look: now,
            last_found: Found::Nothing,
            is_urged: false,
            silence: Duration::ZERO,
            first_trial: None,
            excused_until: now,
            hesitation: 1,
            last_tick: now,
        }
    }

    /// `heard` is when a writer that counts as alive last spoke. Time in which this process stood still
    /// is no evidence of anything, so a long step counts as a short one.
    pub(super) fn tick(&mut self, heard: Option<Instant>) {
        let step = std::mem::replace(&mut self.last_tick, Instant::now()).elapsed();
        let counted = self.silence + step.min(self.tuning.notice_overdue());
        self.silence = heard.map_or(counted, |at| at.elapsed().min(counted));
        if heard.is_some() {
            (self.first_trial, self.excused_until) = (None, self.last_tick);
        } else if self.last_tick < self.excused_until {
            self.note_life();
        }
        if self.hears_writer && heard.is_none() {
            self.pause = Duration::ZERO;
        }
        self.hears_writer = heard.is_some();
    }

    pub(super) fn is_look_due(&self, lag: Duration) -> bool {
        let is_pressing = self.is_urged || self.max_lag.is_some_and(|most| lag >= most / 2);
        let pause = match (is_pressing, self.hears_writer) {
            (true, _) => Duration::ZERO,
            // The writer may have been replaced without knowing.
            (_, true) => self.tuning.poll,
            _ => self.pause,
        };
        self.last_look.elapsed() >= pause.max(self.tuning.heartbeat)
    }

    pub(super) fn note_look(&mut self, began: Instant, found: Found) {
        let (quickest, poll) = (2 * self.tuning.heartbeat, self.tuning.poll);
        self.pause = match found {
            Found::Commits => quickest,
            // While a new writer starts, its claim is soon followed by more.
            Found::Life if self.pause < poll / 2 => (2 * self.pause).max(quickest),
            Found::Life => poll,
            Found::Nothing => (2 * self.pause).max(quickest).min(poll / 2),
        };
        (self.last_look, self.last_found, self.is_urged) = (began, found, false);
        // If the remote was down, the writer deserves as long to come back.
        if began.elapsed() >= self.tuning.slow_after {
            self.note_life();
        }
    }

    pub(super) fn note_life(&mut self) {
        (self.silence, self.first_trial, self.last_tick) = (Duration::ZERO, None, Instant::now());
    }

    pub(super) fn is_trial_due(&self) -> bool {
        let Some(after) = self.take_over_after else { return false };
        let (limit, recovery) =
            (after.saturating_mul(self.hesitation), self.tuning.recovery_time());
        let due = match self.first_trial {
            Some(first) => limit.max(first + recovery),
            // Early, so that the second is on time. A writer that is seen to beat is not worth that.
            None if self.last_found == Found::Nothing => limit.saturating_sub(recovery),
            None => limit,
        };
        !self.hears_writer && self.last_tick >= self.excused_until && self.silence >= due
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
        self.excused_until = self.last_tick + self.tuning.lease_wait();
        self.pause = Duration::ZERO;
    }

    /// Standbys that are slower to take over than to lose patience must not depose each other for ever.
    pub(super) fn note_failed_takeover(&mut self) {
        self.note_rival();
        self.hesitation = MAX_HESITATION.min(2 * self.hesitation);
    }

    /// The last epoch has a writer that got as far as serving.
    pub(super) fn note_writer(&mut self) {
        self.hesitation = 1;
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use tokio::time::advance;

    use super::*;

    const STEP: Duration = Duration::from_millis(50);

    fn pace(take_over_after: Option<Duration>) -> Pace {
        Pace::new(&Tuning::default(), &Options { take_over_after, ..Options::new("") })
    }

    /// Over ten minutes beside an idle writer that it can't hear, once it has settled.
    async fn requests_a_minute(beat: Duration) -> u32 {
        let (mut pace, began, mut beats, mut requests) = (pace(None), Instant::now(), 0, 0);
        while began.elapsed() < Duration::from_secs(660) {
            advance(STEP).await;
            pace.tick(None);
            if pace.is_look_due(Duration::ZERO) {
                let so_far = began.elapsed().div_duration_f64(beat) as u64;
                let has_beaten = std::mem::replace(&mut beats, so_far) < so_far;
                if began.elapsed() > Duration::from_secs(60) {
                    requests += 1 + u32::from(has_beaten);
                }
                pace.note_look(
                    Instant::now(),
                    if has_beaten { Found::Life } else { Found::Nothing },
                );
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
    async fn millis_to_takeover(mut pace: Pace, outage: Range<u128>) -> u128 {
        let began = Instant::now();
        loop {
            pace.tick(None);
            let millis = began.elapsed().as_millis();
            if pace.is_trial_due() && pace.note_trial(Instant::now(), !outage.contains(&millis)) {
                return millis;
            }
            advance(STEP).await;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_standbys_own_pause_is_not_the_writers_silence() {
        let pace = pace(Some(Duration::from_secs(3)));
        advance(Duration::from_secs(3600)).await;
        assert_eq!(millis_to_takeover(pace, 0..0).await, 2500);
    }

    #[tokio::test(start_paused = true)]
    async fn a_writer_gets_time_to_recover_from_any_outage_that_explains_its_silence() {
        for seconds in [1, 3, 10] {
            for end in (0..20_000).step_by(350) {
                let millis = millis_to_takeover(pace(Some(Duration::from_secs(seconds))), 0..end);
                assert!(millis.await >= end + 1500, "after {end} ms, with {seconds} s");
            }
        }
    }
}
