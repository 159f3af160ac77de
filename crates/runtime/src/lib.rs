//! Helpers for tokio that eeva's client and server share.

#![forbid(unsafe_code)]

mod spin;

pub use spin::AdaptiveSpin;

/// Runs blocking or CPU-heavy work off the async threads. A panic in `work` reaches the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
