//! Staying awake for a reply that is about to come.
//!
//! On loopback, going to sleep and being woken takes longer than the server does. So a caller may keep
//! polling for a moment. Each time that is in vain it lets twice as many chances pass, so a far or busy
//! server costs next to nothing.

use std::{
    pin::pin,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    task::Poll,
    time::{Duration, Instant},
};

const PATIENCE: Duration = Duration::from_micros(120);
const MAX_SKIPPED_CHANCES: u32 = 1024;

/// Races between its callers cost no more than a chance.
#[derive(Debug, Default)]
pub(super) struct Vigil {
    skip: AtomicU32,
    /// How many chances the last failure cost.
    penalty: AtomicU32,
}

impl Vigil {
    /// `is_alone` says that no other caller wants the runtime, or the processor.
    pub async fn keep<T>(&self, call: impl Future<Output = T>, is_alone: impl Fn() -> bool) -> T {
        if self.skip.fetch_update(Relaxed, Relaxed, |skip| skip.checked_sub(1)).is_ok() {
            return call.await;
        }
        let (mut call, began, penalty) = (pin!(call), Instant::now(), self.penalty.load(Relaxed));
        while is_alone() && began.elapsed() < PATIENCE {
            if let Poll::Ready(output) = futures::poll!(&mut call) {
                self.penalty.store(penalty / 2, Relaxed);
                return output;
            }
            // This lets the runtime look at its sockets without sleeping.
            tokio::task::yield_now().await;
        }
        let penalty = (2 * penalty + 1).min(MAX_SKIPPED_CHANCES);
        self.penalty.store(penalty, Relaxed);
        self.skip.store(penalty, Relaxed);
        call.await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn waiting_in_vain_is_soon_given_up() {
        let (vigil, tries) = (Vigil::default(), AtomicU32::new(0));
        for _ in 0..10_000 {
            vigil.keep(async {}, || tries.fetch_add(1, Relaxed) == u32::MAX).await;
        }
        assert!((10..20).contains(&tries.into_inner()));
    }
}
