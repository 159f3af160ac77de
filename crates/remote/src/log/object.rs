//! The layout of a log object: its head, its pages, a copy of the previous batch's head, a copy of
//! its own head, and that copy's length.

use bytes::Bytes;

use crate::{
    Result,
    format::{Head, Pack, names, section},
    object_client::ObjectClient,
    offload,
};

/// Most heads are shorter.
const FIRST_READ_BYTES: u64 = 32 << 10;

/// Also returns the head, with the offset of its pages filled in.
pub(super) fn encode(head: Head, body: &[u8], previous: Option<&Head>) -> (Head, Bytes) {
    let start = section::encode(&head);
    let head = with_body_offset(head, start.len());
    let before = previous.map(section::encode).unwrap_or_default();
    let again = section::encode(&head);
    (head, [&start, body, &before, &again, &(again.len() as u32).to_le_bytes()].concat().into())
}

/// Decodes the head at the start of an object, or else the copy at its end.
pub(super) fn decode_head(bytes: &[u8]) -> Option<Head> {
    decode_first_head(bytes).or_else(|| {
        let (rest, length) = bytes.split_last_chunk()?;
        section::decode(&rest[rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?..])
    })
}

fn decode_first_head(bytes: &[u8]) -> Option<Head> {
    Some(with_body_offset(section::decode(bytes)?, section::length(bytes)?))
}

fn with_body_offset(head: Head, offset: usize) -> Head {
    Head { body: head.body.map(|body| Pack { offset: offset as u64, ..body }), ..head }
}

/// Also returns the object's first bytes, which may hold its pages. `None` if it is missing or damaged.
pub(crate) async fn read_head(client: &ObjectClient, number: u64) -> Result<Option<(Head, Bytes)>> {
    let name = names::log(number);
    let Some(mut start) = client.get_range(&name, 0..FIRST_READ_BYTES).await? else {
        return Ok(None);
    };
    let first_bytes = start.clone();
    if let Some(length) = section::length(&start).filter(|length| *length > start.len()) {
        start = client.get_range(&name, 0..length as u64).await?.unwrap_or_default();
    }
    let mut head = offload(start.len(), move || decode_first_head(&start)).await;
    if head.is_none() {
        head = decode_head(&client.get_large(&name).await?.unwrap_or_default());
    }
    Ok(head.filter(|head| head.number == number).map(|head| (head, first_bytes)))
}

/// The head of the batch before `later`, from the copy in the object of `later`.
pub(super) async fn read_previous(client: &ObjectClient, later: &Head) -> Result<Option<Head>> {
    let bytes = client.get_large(&names::log(later.number)).await?.unwrap_or_default();
    let after_body =
        later.body.as_ref().map(|body| body.offset.saturating_add(body.bytes) as usize);
    let copy = after_body.or_else(|| section::length(&bytes)).and_then(|start| bytes.get(start..));
    Ok(copy.and_then(section::decode::<Head>).filter(|head| head.number == later.previous))
}
