//! The calls on the past: `GetHistory`, and `OpenSnapshot` at a moment.

use eeva_engine::{EventKind, Moment, Stamp, TableEvent, unix_millis};
use eeva_proto::{
    self as proto, GetHistoryRequest, GetHistoryResponse, OpenSnapshotResponse, table_event::Kind,
};
use eeva_remote::Purpose;
use tonic::Result;

use super::{Call, convert, status};

impl Call {
    pub(super) async fn open_past(
        &self,
        moment: Moment,
        least_version: u64,
    ) -> Result<OpenSnapshotResponse> {
        // A replica that is behind would take an earlier commit for the last one by that time.
        if !matches!(moment, Moment::Version(version) if self.shows(version.0)) {
            self.admit(Purpose::Copy).await?;
        }
        self.admit_read(0, least_version).await?;
        let opened = self.auth.while_valid(self.store().open_snapshot_at(moment)).await?;
        opened.map(convert::opened).map_err(status)
    }

    pub(super) async fn get_history(
        &self,
        request: GetHistoryRequest,
    ) -> Result<GetHistoryResponse> {
        // A replica otherwise learns of pruning only with the next commit.
        self.admit(Purpose::Copy).await?;
        self.admit_read(0, request.least_version).await?;
        let history = self.store().history().map_err(status)?;
        Ok(GetHistoryResponse {
            retain_ms: history.retain.as_millis().try_into().unwrap_or(u64::MAX),
            oldest: history.oldest.map(stamp),
            version: history.version.0,
            has_every_commit: history.has_every_commit,
            restore_points: history.restore_points.into_iter().map(stamp).collect(),
            retained_bytes: history.retained_bytes,
            max_retained_bytes: history.max_retained_bytes,
            events: history.events.into_iter().map(event).collect(),
        })
    }
}

fn stamp(Stamp { version, time }: Stamp) -> proto::Stamp {
    proto::Stamp { version: version.0, unix_millis: unix_millis(time) }
}

fn event(event: TableEvent) -> proto::TableEvent {
    let kind = match event.kind {
        EventKind::Created => Kind::Created,
        EventKind::Forked => Kind::Forked,
        EventKind::Replaced => Kind::Replaced,
        EventKind::Renamed => Kind::Renamed,
        EventKind::Dropped => Kind::Dropped,
    };
    proto::TableEvent {
        kind: kind.into(),
        version: event.version.0,
        unix_millis: unix_millis(event.time),
        table: event.table.0,
        name: event.name,
        source: event.source.unwrap_or_default(),
        source_version: event.source_version.unwrap_or_default().0,
    }
}
