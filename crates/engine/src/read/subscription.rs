//! Following the commits to chosen tables.

use std::sync::Arc;

use super::{ReadContext, Reader};
use crate::{Result, TableId, Version, map::Subscriber};

/// Reports which of some tables have changed. Queues nothing, and costs commits to other tables nothing.
pub struct Subscription<'a> {
    context: &'a ReadContext,
    tables: Vec<TableId>,
    subscriber: Arc<Subscriber>,
    /// The version of the last reader that was returned.
    reported: Version,
}

impl<'a> Subscription<'a> {
    pub(crate) fn new(context: &'a ReadContext, tables: Vec<TableId>) -> Self {
        let subscriber = context.shared.views.subscribe(&tables);
        Self { context, tables, subscriber, reported: Version(0) }
    }

    /// A [fixed](Reader::fixed) reader of the visible state, and the tables that may differ from what
    /// the last call's reader showed. The first call returns all the tables.
    pub fn take(&mut self) -> (Reader<'a>, Vec<TableId>) {
        // A commit is noted before it is visible, so none that the reader shows is missed.
        let reader = Reader::latest(self.context).fixed();
        self.reported = reader.version();
        (reader, self.subscriber.take_through(self.reported))
    }

    /// Waits until [`take`](Self::take) may have something new.
    pub async fn changed(&self) -> Result<()> {
        let change = async {
            self.subscriber.until_changed().await;
            self.context.shared.views.until_visible(Version(self.reported.0 + 1)).await;
        };
        self.context.shared.monitor.unless_stopped(change).await
    }
}

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        self.context.shared.views.unsubscribe(&self.tables, &self.subscriber);
    }
}
