//! The writer's list of the pages in its pool, for other machines to warm up from.
//!
//! Nothing refers to these objects. The one with the highest name counts, so a deposed writer's
//! does not, and it deletes only those below its own.

use bytes::Bytes;

use crate::{
    Result,
    format::{Id, names},
    link::Link,
};

/// An object that is larger is no list.
const MAX_BYTES: u64 = 64 << 20;

pub(crate) async fn publish(link: &Link, id: Id, list: Bytes) -> Result<()> {
    let ids = stored(link).await?.into_iter().map(|(id, _)| id);
    let mut older = Vec::from_iter(ids.filter(|other| *other < id).map(names::warm_list));
    let last = older.pop();
    // First, so that lists don't pile up in a remote that refuses to delete.
    link.delete(older).await?;
    link.create(&names::warm_list(id), list).await?;
    link.delete(Vec::from_iter(last)).await
}

/// Of the writers up to `epoch`.
pub(crate) async fn latest(link: &Link, epoch: u64) -> Result<Option<Bytes>> {
    // The writer may replace it between the two requests.
    for _ in 0..2 {
        let Some((id, bytes)) = stored(link).await?.into_iter().rfind(|(id, _)| id.epoch <= epoch)
        else {
            break;
        };
        if let Some(list) = link.get_range(&names::warm_list(id), 0..bytes.min(MAX_BYTES)).await? {
            return Ok(Some(list));
        }
    }
    Ok(None)
}

/// With their sizes, oldest first.
async fn stored(link: &Link) -> Result<Vec<(Id, u64)>> {
    let listed = link.list(names::WARM).await?;
    let mut lists =
        Vec::from_iter(listed.iter().filter_map(|it| Some((names::id_of(&it.name)?, it.bytes))));
    lists.retain(|(id, _)| link.owns(id.serial));
    lists.sort_unstable();
    Ok(lists)
}
