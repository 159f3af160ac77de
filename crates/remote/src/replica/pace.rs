//! When a replica looks at the remote by itself, and when it takes its writer for dead.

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
    /// Until then, asking for the next object will do.
    next_survey: Instant,
    /// Somebody waits for the next look.
    pub(super) is_urged: bool,
    silence: Duration,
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
            next_survey: now,
            is_urged: false,
            silence: Duration::ZERO,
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
        if self.hears_writer && heard.is_none() {
            (self.pause, self.next_survey) = (Duration::ZERO, self.last_tick);
        }
        self.hears_writer = heard.is_some();
    }

    pub(super) fn is_look_due(&self) -> bool {
        let pause = match (self.is_urged, self.hears_writer) {
            (true, _) => Duration::ZERO,
            // The writer may have been replaced without knowing.
            (_, true) => self.tuning.poll,
            _ => self.pause.min(self.max_lag.map_or(Duration::MAX, |lag| lag / 2)),
        };
        self.last_look.elapsed() >= pause.max(self.tuning.heartbeat)
    }

    /// A listing costs more than ten requests for the next number, but only it shows what was pruned.
    pub(super) fn is_survey_due(&self) -> bool {
        !self.hears_writer && Instant::now() >= self.next_survey
    }

    pub(super) fn note_look(&mut self, began: Instant, was_survey: bool, found: Found) {
        let (quickest, poll) = (2 * self.tuning.heartbeat, self.tuning.poll);
        self.pause = match found {
            Found::Commits => quickest,
            // While a new writer starts, its claim is soon followed by more.
            Found::Life if self.pause < poll / 2 => (2 * self.pause).max(quickest),
            Found::Life => poll,
            Found::Nothing => (2 * self.pause).max(quickest).min(poll / 2),
        };
        if was_survey {
            self.next_survey = if found == Found::Nothing { began + 2 * poll } else { began };
        }
        (self.last_look, self.is_urged) = (began, false);
        // If the remote was down, the writer deserves as long to come back.
        if began.elapsed() >= self.tuning.slow_after {
            self.note_life();
        }
    }

    pub(super) fn note_life(&mut self) {
        (self.silence, self.last_tick) = (Duration::ZERO, Instant::now());
    }

    pub(super) fn is_takeover_due(&self) -> bool {
        self.take_over_after
            .is_some_and(|after| self.silence >= after.saturating_mul(self.hesitation))
    }

    /// Another standby has the epoch, and is likely to claim the log in a moment.
    pub(super) fn note_rival(&mut self) {
        self.note_life();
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
            if pace.is_look_due() {
                let so_far = began.elapsed().div_duration_f64(beat) as u64;
                let has_beaten = std::mem::replace(&mut beats, so_far) < so_far;
                let (glances, is_survey) =
                    (!pace.is_survey_due(), pace.is_survey_due() || has_beaten);
                if began.elapsed() > Duration::from_secs(60) {
                    requests += u32::from(glances) + u32::from(is_survey) + u32::from(has_beaten);
                }
                pace.note_look(
                    Instant::now(),
                    is_survey,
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

    #[tokio::test(start_paused = true)]
    async fn a_standbys_own_pause_is_not_the_writers_silence() {
        let mut pace = pace(Some(Duration::from_secs(2)));
        advance(Duration::from_secs(3600)).await;
        let woke = Instant::now();
        while !pace.is_takeover_due() {
            pace.tick(None);
            advance(STEP).await;
        }
        assert!((1500..2100).contains(&woke.elapsed().as_millis()));
    }
}
