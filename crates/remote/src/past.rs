//! Rebuilding a past state for a running store.

use std::time::SystemTime;

use eeva_engine::{
    Error as EngineError, Stamp, Version,
    remote::{Rebuilt, Replay, SharedNodes},
};

use crate::{
    Error, Point,
    clock::{time_of, unix_millis},
    log::{History, begins_at, with_history},
    object_client::ObjectClient,
};

pub(crate) async fn version_at(
    client: &ObjectClient,
    time: SystemTime,
) -> eeva_engine::Result<Version> {
    let find = |history: History| async move { history.version_at(client, time).await };
    with_history(client, find).await.map(Version).map_err(for_engine)
}

pub(crate) async fn rebuild(
    client: &ObjectClient,
    version: Version,
    nodes: SharedNodes,
) -> eeva_engine::Result<Rebuilt> {
    let nodes = &nodes;
    let replay = |history: History| async move {
        let begin = |version| Replay::of_past(version, nodes.clone());
        history.replay_with(client, Point::Version(version), false, begin).await
    };
    let (replay, unix_millis) = with_history(client, replay).await.map_err(for_engine)?;
    Ok(replay.into_past(time_of(unix_millis)))
}

/// The error for a version before a writer's `horizon`. `oldest` is the horizon that it has published.
pub(crate) fn pruned(horizon: u64, oldest: Stamp) -> EngineError {
    if horizon > oldest.version.0 {
        return EngineError::NotRetained(format!(
            "its history is being pruned up to version {horizon}"
        ));
    }
    for_engine(begins_at(horizon, unix_millis(oldest.time), u64::MAX))
}

fn for_engine(error: Error) -> EngineError {
    match error {
        Error::Refused(reason) => EngineError::NotRetained(reason),
        Error::Damaged(what) => EngineError::DamagedStore(what),
        Error::Store(error) => error,
        other => EngineError::Unavailable(other.to_string()),
    }
}
