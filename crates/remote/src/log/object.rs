//! One log object: its head, its pages, and a copy of the head of the batch before.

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
    (head, [&start, body, &previous.map(section::encode).unwrap_or_default()].concat().into())
}

pub(super) fn decode_head(bytes: &[u8]) -> Option<Head> {
    let (mut head, length): (Head, _) = (section::decode(bytes)?, section::length(bytes)?);
    head.body.iter_mut().for_each(|body| body.offset = length as u64);
    Some(head)
}

/// `None` if it is missing or damaged.
pub(super) async fn read_head(link: &Link, number: u64) -> Result<Option<Head>> {
    let name = names::log(number);
    for _ in 0..2 {
        let Some(mut bytes) = link.get_range(&name, 0..FIRST_READ_BYTES).await? else { break };
        if let Some(length) = section::length(&bytes).filter(|length| *length > bytes.len()) {
            bytes = link.get_range(&name, 0..length as u64).await?.unwrap_or_default();
        }
        if let Some(head) = sized(bytes.len(), move || decode_head(&bytes)).await {
            return Ok(Some(head).filter(|head| head.number == number));
        }
    }
    Ok(None)
}

/// The head of the batch before `later`, from the copy in that one's object.
pub(super) async fn read_previous(link: &Link, later: &Head) -> Result<Option<Head>> {
    let bytes = link.get(&names::log(later.number)).await?.unwrap_or_default();
    let body_bytes = later.body.as_ref().map_or(0, |body| body.bytes as usize);
    let copy = section::length(&bytes)
        .and_then(|head_bytes| bytes.get(head_bytes.checked_add(body_bytes)?..));
    Ok(copy.and_then(section::decode::<Head>).filter(|head| head.number == later.previous))
}
