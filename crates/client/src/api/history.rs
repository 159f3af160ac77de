//! The past: snapshots of retained moments, and what has happened to the tables.

use std::time::Duration;

use eeva_proto::{self as proto, moment::At, table_event::Kind};
use eeva_types::{time_of, unix_millis};

use crate::{
    Client, Error, EventKind, History, Moment, Result, Snapshot, Stamp, TableEvent, TableId,
    Version,
    connection::unary_rpc,
    transport::{Call, Reply},
};

impl Client {
    /// Opens a snapshot of every table as it was at a past moment, including tables dropped since.
    /// [`Snapshot::version`] and [`Snapshot::time`] tell which commit was found. A moment that the
    /// store doesn't have gives [`Error::NotRetained`].
    ///
    /// The server may need seconds to fetch that state from its remote, so allow for that in the
    /// [timeout](Self::with_timeout).
    pub async fn snapshot_at(&self, moment: Moment) -> Result<Snapshot> {
        let request = proto::OpenSnapshotRequest {
            at: Some(moment_to_wire(moment)),
            least_version: self.least_version(),
            ..Default::default()
        };
        let reply = self.retry_state().call(Call::OpenSnapshot(request)).await;
        let Reply::OpenSnapshot(opened) = reply.map_err(Error::of_moment)? else {
            return Err(Error::wrong_reply());
        };
        let Some(millis) = opened.unix_millis else {
            self.manager.close_snapshot(opened.snapshot);
            return Err(Error::bad_reply("it is not of a past moment"));
        };
        let found = Stamp { version: Version(opened.version), time: time_of(millis) };
        Ok(Snapshot::past(self.clone(), opened.snapshot, found))
    }

    /// How far back [`snapshot_at`](Self::snapshot_at) can go, and what has happened to the tables.
    pub async fn history(&self) -> Result<History> {
        let request = proto::GetHistoryRequest { least_version: self.least_version() };
        let reply = self.send(unary_rpc!(get_history, request)).await?;
        let mut history = History::default();
        history.retain = Duration::from_millis(reply.retain_ms);
        history.oldest = reply.oldest.map(stamp_from_wire);
        history.version = Version(reply.version);
        history.has_every_commit = reply.has_every_commit;
        history.restore_points = reply.restore_points.into_iter().map(stamp_from_wire).collect();
        history.retained_bytes = reply.retained_bytes;
        history.max_retained_bytes = reply.max_retained_bytes;
        history.events = reply.events.into_iter().filter_map(event_from_wire).collect();
        Ok(history)
    }
}

pub(super) fn moment_to_wire(moment: Moment) -> proto::Moment {
    let at = match moment {
        Moment::Version(version) => At::Version(version.0),
        Moment::Time(time) => At::UnixMillis(unix_millis(time)),
    };
    proto::Moment { at: Some(at) }
}

fn stamp_from_wire(stamp: proto::Stamp) -> Stamp {
    Stamp { version: Version(stamp.version), time: time_of(stamp.unix_millis) }
}

/// `None` for a kind that this client doesn't know.
fn event_from_wire(wire: proto::TableEvent) -> Option<TableEvent> {
    let kind = match wire.kind() {
        Kind::Unspecified => return None,
        Kind::Created => EventKind::Created,
        Kind::Forked => EventKind::Forked,
        Kind::Replaced => EventKind::Replaced,
        Kind::Renamed => EventKind::Renamed,
        Kind::Dropped => EventKind::Dropped,
    };
    let stamp = Stamp { version: Version(wire.version), time: time_of(wire.unix_millis) };
    let mut event = TableEvent::new(kind, stamp, TableId(wire.table), wire.name);
    event.source = (!wire.source.is_empty()).then_some(wire.source);
    event.source_version = (wire.source_version != 0).then_some(Version(wire.source_version));
    Some(event)
}
