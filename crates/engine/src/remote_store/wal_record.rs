//! Commits in the WAL of a store with a remote. Where a local record has its pages, such a record has
//! its time, its first slot, its upload refs, and then the pages.

use bytes::{Buf, BufMut, Bytes};
use eeva_pool::Slot;

use super::Record;
use crate::{Result, error::damaged, format::record};

pub(crate) fn encode(commit: &Record) -> impl Iterator<Item = Bytes> {
    let mut fields = Vec::new();
    fields.put_u64_le(commit.unix_millis);
    fields.put_u64_le(commit.first_slot.0);
    fields.put_u32_le(commit.upload_refs.len() as u32);
    for upload_ref in &commit.upload_refs {
        fields.put_u32_le(upload_ref.len() as u32);
        fields.put_slice(upload_ref);
    }
    let rest = fields.len() + commit.bytes() - commit.changes.len();
    let header = record::header(commit.version, commit.changes.len(), rest);
    let start = [Bytes::copy_from_slice(&header), commit.changes.clone(), fields.into()];
    start.into_iter().chain(commit.pages.iter().cloned())
}

pub(crate) fn decode(logged: &record::Record<'_>, page_size: usize) -> Result<Record> {
    let mut rest = logged.pages;
    let unix_millis = rest.try_get_u64_le()?;
    let first_slot = Slot(rest.try_get_u64_le()?);
    let mut upload_refs = Vec::new();
    for _ in 0..rest.try_get_u32_le()? {
        let len = rest.try_get_u32_le()? as usize;
        let Some(upload_ref) = rest.split_off(..len) else {
            return damaged("an upload ref is cut short");
        };
        upload_refs.push(Bytes::copy_from_slice(upload_ref));
    }
    Ok(Record {
        version: logged.version,
        unix_millis,
        changes: Bytes::copy_from_slice(logged.changes),
        first_slot,
        pages: rest.chunks_exact(page_size).map(Bytes::copy_from_slice).collect(),
        upload_refs,
    })
}
