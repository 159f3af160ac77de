//! Adding batches to the log.

use std::sync::Arc;

use bytes::Bytes;
use eeva_engine::remote::Record;

use super::{fence::Owner, history::History, listing::Listing, object};
use crate::{
    Error, Result,
    format::{
        Commit, Head, Id, Pack, Status, names,
        pack::{Builder, span},
    },
    link::{Link, decode},
    sized,
};

pub(crate) struct Appender {
    pub(crate) link: Link,
    /// With this writer's epoch.
    pub(crate) owner: Owner,
    pub(crate) next_number: u64,
    pub(crate) last: Option<Arc<Head>>,
    /// What the next batch is to say, but for what its commits change.
    pub(crate) status: Status,
}

impl Appender {
    /// `listing` is what the [claim](Owner::claim) returned, and `history` what that holds.
    pub(crate) fn after_claim(
        link: &Link,
        owner: Owner,
        listing: &Listing,
        history: &History,
    ) -> Self {
        Self {
            link: link.clone(),
            owner,
            next_number: listing.next_number(),
            last: history.tail.batches().last().cloned(),
            status: history.status,
        }
    }

    /// Returns once the batch is part of the history, with its head and its pages. After an error, the
    /// appender is of no use.
    ///
    /// Pages that no fold would merge with others go ahead as the pack `id`, and so are written once.
    pub(crate) async fn append(
        &mut self,
        records: Vec<Record>,
        id: Id,
    ) -> Result<(Arc<Head>, Bytes)> {
        // A standby needs an idle writer's empty batches, and a check for each would double their cost.
        let link = if records.is_empty() { self.link.with_lease(None) } else { self.link.clone() };
        let mut head = self.describe(&records)?;
        let bytes = records.iter().map(Record::bytes).sum::<usize>();
        let (pack, body) = sized(bytes, move || pack_pages(&records)).await.unzip();
        let mut body = body.unwrap_or_default();
        match pack {
            Some(pack) if pack.bytes >= self.link.tuning().small_pack_bytes() => {
                link.create(&names::pack(id), std::mem::take(&mut body)).await?;
                head.parcels.push(Pack { id, ..pack });
            }
            small => head.body = small,
        }
        loop {
            head.number = self.next_number;
            head.body.iter_mut().for_each(|body| body.log_number = head.number);
            self.next_number += 1;
            let (pages, last) = (body.clone(), self.last.clone());
            let work = head.change_bytes() + last.as_ref().map_or(0, |last| last.change_bytes());
            let object;
            (head, object) = sized(work as usize + body.len() / 16, move || {
                object::encode(head, &pages, last.as_deref())
            })
            .await;
            match link.create_or_read(&names::log(head.number), object).await? {
                None => return Ok((self.last.insert(Arc::new(head)).clone(), body)),
                Some(rival) => self.may_pass(head.number, &rival).await?,
            }
        }
    }

    fn describe(&mut self, records: &[Record]) -> Result<Head> {
        let previous = self.last.as_ref().map_or(self.owner.base, |last| last.number);
        let mut head = Head { epoch: self.owner.epoch, previous, ..Head::default() };
        let skew_millis = self.link.skew_millis();
        for Record { version, unix_millis, changes, first_slot, pages, receipts, .. } in records {
            head.commits.push(Commit {
                version: version.0,
                unix_millis: *unix_millis,
                changes: changes.clone(),
                skew_millis,
            });
            for receipt in receipts {
                head.parcels.push(Pack { version: version.0, ..decode(receipt.clone())? });
            }
            self.status.version = version.0;
            self.status.next_slot = self.status.next_slot.max(span(*first_slot, pages.len()).end);
        }
        Ok(Head { status: Some(self.status), ..head })
    }

    /// A number may be passed over if it has the late claim of a writer that has lost, or this one's
    /// own batch with damage.
    async fn may_pass(&self, number: u64, rival: &[u8]) -> Result<()> {
        self.owner.confirm(&self.link).await?;
        let epoch = self.owner.epoch;
        match object::decode_head(rival) {
            Some(head) if head.epoch > epoch => Err(Error::Deposed),
            // A new writer takes this one's epoch again if its object has been lost.
            Some(head) if head.epoch == epoch && head.status.is_none() => Err(Error::Deposed),
            Some(head) if head.epoch < epoch && head.status.is_some() => {
                Err(Error::Damaged(format!(
                    "an earlier writer made {}, so objects before it were deleted by hand; start again",
                    names::log(number)
                )))
            }
            _ => Ok(()),
        }
    }
}

fn pack_pages(records: &[Record]) -> Option<(Pack, Bytes)> {
    let spans =
        records.iter().map(|it| span(it.first_slot, it.pages.len())).filter(|it| it.start < it.end);
    let pages = records.iter().flat_map(|record| (record.first_slot.0..).zip(&record.pages));
    Builder::of_pages(pages, records.iter().map(Record::bytes).sum())
        .finish(spans.collect(), records.last()?.version.0)
}
