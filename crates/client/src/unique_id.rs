//! Random ids, for idempotency keys and staging tables.

use rand::{TryRngCore, rngs::OsRng};

use crate::{Error, Result};

/// Asks the kernel each time. A generator in memory would be copied by a process fork, and a commit
/// that shares another's idempotency key is acknowledged without being written.
pub(crate) fn unique_id() -> Result<u128> {
    let mut bytes = [0; 16];
    let filled = OsRng.try_fill_bytes(&mut bytes);
    filled.map_err(|error| Error::Config(format!("cannot get random bytes: {error}")))?;
    Ok(u128::from_le_bytes(bytes))
}
