//! Finding out whether a service's conditional writes are real. Every guarantee rests on them.

use bytes::Bytes;
use futures::future::try_join_all;

use super::Link;
use crate::{Result, error::refused, format::names::PROBES};

const RACERS: u8 = 4;

/// Also fails without the rights to write and to delete.
pub(crate) async fn require_conditional_writes(link: &Link) -> Result<()> {
    let name = format!("{PROBES}/{:032x}", rand::random::<u128>());
    let race = (0..RACERS).map(|racer| link.create_or_read(&name, vec![racer].into()));
    let winners = try_join_all(race).await?.iter().filter(|rival| rival.is_none()).count();
    let has_replaced = link.try_create(&name, &Bytes::from_static(b"late")).await?;
    link.delete(vec![name]).await?;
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
