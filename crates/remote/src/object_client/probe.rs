//! Probing the remote's features and this server's permissions, before fencing a working writer.

use bytes::Bytes;
use futures::future::{try_join, try_join_all};

use super::ObjectClient;
use crate::{Result, error::refused, format::names};

const RACERS: u8 = 4;

/// Fencing depends on conditional writes. Also fails without permission to write and to delete.
pub(crate) async fn require_conditional_writes(client: &ObjectClient) -> Result<()> {
    let name = names::probe(names::PROBES);
    let race = (0..RACERS).map(|racer| client.create_or_read(&name, vec![racer].into()));
    let winners = try_join_all(race).await?.iter().filter(|rival| rival.is_none()).count();
    let has_replaced = client.try_create(&name, &Bytes::from_static(b"late")).await?;
    client.delete(vec![name]).await?;
    let fault = match (has_replaced, winners) {
        (true, _) => "overwrote an object that it was told to create only if absent",
        (_, 2..) => "let several racing writes create one object",
        _ => return Ok(()),
    };
    refused(format!(
        "the service {fault}, so it could not keep an old writer out; use one that has conditional \
         PUT (If-None-Match), and no proxy that drops it"
    ))
}

/// Makes each kind of request that a commit needs. Permissions and throttling can differ by folder.
pub(crate) async fn require_writer_access(client: &ObjectClient) -> Result<()> {
    let write = async |folder| {
        let name = names::probe(folder);
        client.create_or_read(&name, Bytes::from_static(b"probe")).await?;
        client.delete(vec![name]).await
    };
    let writes = try_join_all([names::LOG, names::PACKS, names::MAPS].map(write));
    try_join(writes, require_proof_of_absence(client)).await.map(drop)
}

/// Without permission to list, S3 answers 403 for a missing object, so no lease check could succeed.
pub(crate) async fn require_proof_of_absence(client: &ObjectClient) -> Result<()> {
    client.exists(&names::probe(names::WRITERS)).await.map(drop)
}
