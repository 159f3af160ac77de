//! Ids and salts.

use rand::{TryRngCore, rngs::OsRng};

use crate::{Result, error::IoContext};

/// Asks the kernel each time, since `fork` would duplicate a generator in memory.
pub(crate) fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let filled = OsRng.try_fill_bytes(&mut bytes).map_err(std::io::Error::other);
    filled.map(|()| bytes).or_could_not("get random bytes")
}
