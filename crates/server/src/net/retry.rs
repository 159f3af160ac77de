//! Retries for binding and accepting, on TCP and Unix sockets alike.

use std::{io, time::Duration};

use tokio::time::sleep;

/// Out of descriptors, `accept` fails at once, so retrying without a pause would spin.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);
const BIND_RETRY_DELAY: Duration = Duration::from_millis(10);
/// Two seconds in all.
const BIND_RETRIES: u32 = 200;

/// Retries while the address is in use: `kill` returns before the previous server has exited.
pub(super) async fn bind_with_retry<T, F: Future<Output = io::Result<T>>>(
    bind: impl Fn() -> F,
) -> io::Result<T> {
    for _ in 0..BIND_RETRIES {
        match bind().await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => sleep(BIND_RETRY_DELAY).await,
            outcome => return outcome,
        }
    }
    bind().await
}

/// Retries without a limit while the process is short of descriptors or memory.
pub(super) async fn accept_with_retry<T, F: Future<Output = io::Result<T>>>(
    accept: impl Fn() -> F,
) -> T {
    let mut warned = false;
    loop {
        match accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(
                        "cannot accept a connection ({error}); retrying until one closes"
                    );
                }
                sleep(ACCEPT_RETRY_DELAY).await;
            }
        }
    }
}
