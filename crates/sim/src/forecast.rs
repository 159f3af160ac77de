//! The server's forecast, made from a trace.

use eeva_policy::{Forecast, Forecaster, PolicyKind, Settings};

use crate::Trace;

const REQUESTS_AT_ONCE: usize = 1024;

/// What a server with `policy` and `frames` frames would predict at the end of `trace`.
pub fn forecast(trace: &Trace, policy: PolicyKind, frames: usize, settings: &Settings) -> Forecast {
    let mut forecaster = Forecaster::new(policy, frames, settings);
    let sample = Forecaster::sample_for(frames);
    for accesses in trace.accesses.chunks(REQUESTS_AT_ONCE) {
        let requests = accesses.iter().map(|&access| trace.request(access));
        let sampled = Vec::from_iter(requests.filter(|request| sample.contains(request.page)));
        forecaster.observe(&sampled, accesses.len() as u64);
    }
    forecaster.forecast()
}
