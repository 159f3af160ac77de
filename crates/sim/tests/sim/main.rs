//! The simulator's tests, in one binary.

mod formats;
mod miniatures;
mod replay;

use eeva_sim::{ReadOptions, Trace};

fn read(bytes: impl AsRef<[u8]>) -> Trace {
    let bytes = bytes.as_ref();
    let outcome = Trace::read_with(bytes, &ReadOptions::default());
    outcome.unwrap_or_else(|error| panic!("{:?}: {error}", String::from_utf8_lossy(bytes))).0
}
