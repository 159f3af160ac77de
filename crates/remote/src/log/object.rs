//! One log object: its head, its pages, a copy of the head of the batch before, a copy of its own
//! head, and that copy's length.

use bytes::Bytes;

use crate::{
    Result,
    format::{Head, names, section},
    link::Link,
    sized,
};

/// Most heads are shorter.
const FIRST_READ_BYTES: u64 = 32 << 10;

/// Also returns the head as it is known once its length is.
pub(super) fn encode(mut head: Head, body: &[u8], previous: Option<&Head>) -> (Head, Bytes) {
    let start = section::encode(&head);
    head.body.iter_mut().for_each(|body| body.offset = start.len() as u64);
    let (before, again) =
        (previous.map(section::encode).unwrap_or_default(), section::encode(&head));
    (head, [&start, body, &before, &again, &(again.len() as u32).to_le_bytes()].concat().into())
}

/// From the start of an object, or else from the end of a whole one.
pub(super) fn decode_head(bytes: &[u8]) -> Option<Head> {
    decode_first_head(bytes).or_else(|| {
        let (rest, length) = bytes.split_last_chunk()?;
        section::decode(&rest[rest.len().checked_sub(u32::from_le_bytes(*length) as usize)?..])
    })
}

fn decode_first_head(bytes: &[u8]) -> Option<Head> {
    let (mut head, length): (Head, _) = (section::decode(bytes)?, section::length(bytes)?);
    head.body.iter_mut().for_each(|body| body.offset = length as u64);
    Some(head)
}

/// With the object's first bytes, which may hold its pages too. `None` if it is missing or damaged.
pub(crate) async fn read_head(link: &Link, number: u64) -> Result<Option<(Head, Bytes)>> {
    let name = names::log(number);
    let Some(mut start) = link.get_range(&name, 0..FIRST_READ_BYTES).await? else {
        return Ok(None);
    };
    let first_bytes = start.clone();
    if let Some(length) = section::length(&start).filter(|length| *length > start.len()) {
        start = link.get_range(&name, 0..length as u64).await?.unwrap_or_default();
    }
    let mut head = sized(start.len(), move || decode_first_head(&start)).await;
    if head.is_none() {
        head = decode_head(&link.get_large(&name).await?.unwrap_or_default());
    }
    Ok(head.filter(|head| head.number == number).map(|head| (head, first_bytes)))
}

/// The head of the batch before `later`, from the copy in that one's object.
pub(super) async fn read_previous(link: &Link, later: &Head) -> Result<Option<Head>> {
    let bytes = link.get_large(&names::log(later.number)).await?.unwrap_or_default();
    let after_body =
        later.body.as_ref().map(|body| body.offset.saturating_add(body.bytes) as usize);
    let copy = after_body.or_else(|| section::length(&bytes)).and_then(|start| bytes.get(start..));
    Ok(copy.and_then(section::decode::<Head>).filter(|head| head.number == later.previous))
}
