//! The writer's list of the pages in its pool, for other machines to warm up from.
//!
//! Nothing refers to these objects. Only the highest name counts, so a fenced writer's list is
//! ignored. A writer deletes only the lists below its own.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::{
    Result,
    format::{Id, names},
    object_client::ObjectClient,
};

/// The most that is read of a list.
const MAX_BYTES: u64 = 64 << 20;

/// Uploads one list at a time, since a late write would escape the next upload's deletion of older
/// lists. At most one more list waits, and a newer one replaces it.
#[derive(Default)]
pub(crate) struct Uploader {
    uploading: tokio::sync::Mutex<()>,
    waiting: Mutex<Option<(ObjectClient, Id, Bytes)>>,
}

impl Uploader {
    pub(crate) fn submit(
        self: &Arc<Self>,
        runtime: &Handle,
        client: ObjectClient,
        id: Id,
        list: Bytes,
    ) {
        let replaced = self.waiting.lock().replace((client, id, list));
        // The task of a replaced list has yet to run, and takes this one instead.
        if replaced.is_none() {
            let uploader = self.clone();
            runtime.spawn(async move { uploader.flush().await });
        }
    }

    /// Returns once the newest list has been uploaded, or its upload has failed.
    pub(crate) async fn flush(&self) {
        let _uploading = self.uploading.lock().await;
        let Some((client, id, list)) = self.waiting.lock().take() else { return };
        if let Err(error) = publish(&client, id, list).await {
            tracing::warn!("cannot store which pages are in the pool: {error}");
        }
    }
}

async fn publish(client: &ObjectClient, id: Id, list: Bytes) -> Result<()> {
    let ids = stored(client).await?.into_iter().map(|(id, _)| id);
    let mut older = Vec::from_iter(ids.filter(|other| *other < id).map(names::warm_list));
    let last = older.pop();
    // Delete first, so that lists don't pile up in a remote that refuses deletes.
    client.delete(older).await?;
    client.create(&names::warm_list(id), list).await?;
    client.delete(Vec::from_iter(last)).await
}

/// The newest list of any writer up to `epoch`.
pub(crate) async fn latest(client: &ObjectClient, epoch: u64) -> Result<Option<Bytes>> {
    // The writer may replace the list between the listing and the read.
    for _ in 0..2 {
        let lists = stored(client).await?;
        let Some(&(id, bytes)) = lists.iter().rfind(|(id, _)| id.epoch <= epoch) else { break };
        let name = names::warm_list(id);
        if let Some(list) = client.get_range(&name, 0..bytes.min(MAX_BYTES)).await? {
            return Ok(Some(list));
        }
    }
    Ok(None)
}

/// The ids and sizes of this store's lists, oldest first.
async fn stored(client: &ObjectClient) -> Result<Vec<(Id, u64)>> {
    let listed = client.list(names::WARM).await?;
    let all = listed.iter().filter_map(|entry| Some((names::id_of(&entry.name)?, entry.bytes)));
    let mut lists = Vec::from_iter(all.filter(|(id, _)| client.owns(id.serial)));
    lists.sort_unstable();
    Ok(lists)
}
