//! Appending batches to the remote log.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::{Version, remote::Record};

use super::{History, Listing, Owner, object};
use crate::{
    Error, Result,
    format::{Commit, Head, Id, Pack, PackBuilder, Status, names, span},
    object_client::{ObjectClient, decode},
    offload,
};

pub(crate) struct Appender {
    pub(crate) client: ObjectClient,
    /// Has this writer's epoch.
    owner: Owner,
    next_number: u64,
    last: Option<Arc<Head>>,
    /// The status for the next batch, before its commits are added.
    pub(crate) status: Status,
}

impl Appender {
    /// `listing` is what the [claim](Owner::claim) returned, and `history` was read from it.
    pub(crate) fn after_claim(
        client: &ObjectClient,
        owner: Owner,
        listing: &Listing,
        history: &History,
    ) -> Self {
        Self {
            client: client.clone(),
            owner,
            next_number: listing.next_number(),
            last: history.tail.batches().last().cloned(),
            status: history.status,
        }
    }

    /// Returns the batch's head and pages once the batch is part of the history. After an error,
    /// the appender must not be used again.
    ///
    /// Enough pages for a pack are uploaded first as the pack `id`, which saves rewriting them.
    pub(crate) async fn append(
        &mut self,
        records: Vec<Record>,
        id: Id,
    ) -> Result<(Arc<Head>, Bytes)> {
        // Empty batches are heartbeats, and a lease check for each would double their cost.
        let client =
            if records.is_empty() { self.client.with_lease(None) } else { self.client.clone() };
        let mut head = self.describe(&records)?;
        let bytes = records.iter().map(Record::bytes).sum::<usize>();
        let (pack, body) = offload(bytes, move || pack_pages(&records)).await.unzip();
        let mut body = body.unwrap_or_default();
        match pack {
            Some(pack) if pack.bytes >= self.client.tuning().small_pack_bytes() => {
                client.create(&names::pack(id), std::mem::take(&mut body)).await?;
                head.staged_packs.push(Pack { id, ..pack });
            }
            small => head.body = small,
        }
        loop {
            head.number = self.next_number;
            if let Some(body) = &mut head.body {
                body.log_number = head.number;
            }
            self.next_number += 1;
            let pages = body.clone();
            let last = self.last.clone();
            let work = head.change_bytes() + last.as_ref().map_or(0, |last| last.change_bytes());
            let encode = move || object::encode(head, &pages, last.as_deref());
            let object;
            (head, object) = offload(work as usize + body.len() / 16, encode).await;
            match client.create_or_read(&names::log(head.number), object).await? {
                None => return Ok((self.last.insert(Arc::new(head)).clone(), body)),
                Some(rival) => self.check_skippable(head.number, &rival).await?,
            }
        }
    }

    fn describe(&mut self, records: &[Record]) -> Result<Head> {
        let previous = self.last.as_ref().map_or(self.owner.base, |last| last.number);
        let mut head = Head { epoch: self.owner.epoch, previous, ..Head::default() };
        let skew_millis = self.client.skew_millis();
        for record in records {
            let Record { version: Version(version), unix_millis, first_slot, .. } = *record;
            let changes = record.changes.clone();
            head.commits.push(Commit { version, unix_millis, changes, skew_millis });
            for upload_ref in &record.upload_refs {
                head.staged_packs.push(Pack { version, ..decode(upload_ref.clone())? });
            }
            self.status.version = version;
            let end = span(first_slot, record.pages.len()).end;
            self.status.next_slot = self.status.next_slot.max(end);
        }
        Ok(Head { status: Some(self.status), ..head })
    }

    /// A taken number may be skipped if it holds a fenced writer's late claim, or a damaged copy of
    /// this writer's own batch.
    async fn check_skippable(&self, number: u64, rival: &[u8]) -> Result<()> {
        self.owner.confirm(&self.client).await?;
        let epoch = self.owner.epoch;
        match object::decode_head(rival) {
            Some(head) if head.epoch > epoch => Err(Error::Fenced),
            // A new writer reuses this writer's epoch if the epoch's object has been lost.
            Some(head) if head.epoch == epoch && !head.is_batch() => Err(Error::Fenced),
            Some(head) if head.epoch < epoch && head.is_batch() => Err(Error::Damaged(format!(
                "an earlier writer made {}, so objects before it were deleted by hand; start again",
                names::log(number)
            ))),
            _ => Ok(()),
        }
    }
}

fn pack_pages(records: &[Record]) -> Option<(Pack, Bytes)> {
    let spans = records.iter().map(|record| span(record.first_slot, record.pages.len()));
    let spans = spans.filter(|span| span.start < span.end);
    let pages = records.iter().flat_map(|record| (record.first_slot.0..).zip(&record.pages));
    PackBuilder::of_pages(pages).finish(spans.collect(), records.last()?.version.0)
}
