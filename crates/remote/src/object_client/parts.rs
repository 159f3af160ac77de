//! Writing objects under new ids. Metadata is split into *parts*, each stored as two copies, so that
//! one damaged object never costs more than its own pages.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use eeva_objects::Retry;
use futures::{Stream, StreamExt, future::try_join, stream};
use prost::Message;
use tokio_util::task::AbortOnDropHandle;

use super::ObjectClient;
use crate::{
    Error, Result, blocking,
    format::{Id, Parts, names, section},
    offload,
};

const MIN_READS_IN_FLIGHT: usize = 8;
const MAX_READS_IN_FLIGHT: usize = 64;
const WRITES_IN_FLIGHT: usize = 4;

/// Allocates one writer's object ids.
pub(crate) struct IdAllocator {
    epoch: u64,
    last_serial: AtomicU64,
}

impl IdAllocator {
    pub(crate) fn new(epoch: u64, base: u64) -> Self {
        Self { epoch, last_serial: base.into() }
    }

    pub(crate) fn next(&self) -> Id {
        Id { epoch: self.epoch, serial: self.last_serial.fetch_add(1, Relaxed) + 1 }
    }
}

impl ObjectClient {
    /// Creates an object under a name that nobody else uses.
    pub(crate) async fn create(&self, name: &str, bytes: Bytes) -> Result<()> {
        match self.create_or_read(name, bytes).await? {
            None => Ok(()),
            Some(_) => Err(Error::Damaged(format!("{name} is not as it was just written"))),
        }
    }

    pub(crate) async fn write_parts(
        &self,
        allocator: &IdAllocator,
        contents: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<Parts> {
        let sealed = stream::unfold(contents, |mut contents| {
            blocking(move || {
                contents.next().map(|raw| ((raw.len(), section::seal(&raw)), contents))
            })
        });
        let writes = sealed.map(|(raw_bytes, sealed)| async move {
            let id = allocator.next();
            let sealed = Bytes::from(sealed);
            let [a, b] = names::copies(id);
            try_join(self.create(&a, sealed.clone()), self.create(&b, sealed.clone())).await?;
            Ok::<_, Error>((id, raw_bytes, sealed.len()))
        });
        let mut writes = Box::pin(writes.buffered(WRITES_IN_FLIGHT));
        let mut parts = Parts::default();
        while let Some((id, raw_bytes, stored_bytes)) = writes.next().await.transpose()? {
            parts.ids.push(id);
            parts.raw_bytes += raw_bytes as u64;
            parts.stored_bytes += stored_bytes as u64;
        }
        Ok(parts)
    }

    /// Reads one copy of a part. `None` if the copy is missing or damaged.
    pub(crate) async fn read_copy(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(stored) = self.get_large(name).await? else { return Ok(None) };
        Ok(offload(stored.len(), move || section::unseal(&stored)).await)
    }

    async fn read_part(&self, id: Id) -> Result<Bytes> {
        // One copy that keeps failing must not keep the other from being tried.
        let client = if self.retry.limit == Retry::Forever { &self.bounded() } else { self };
        let copies = names::copies(id);
        let mut failure =
            Error::Damaged(format!("{} are both missing or damaged", copies.join(" and ")));
        for name in &copies {
            match client.read_copy(name).await {
                Ok(Some(raw)) => return Ok(raw),
                Ok(None) => self.shared.found_bad_copy.store(true, Relaxed),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(crate) async fn read_message<M: Message + Default>(&self, id: Id) -> Result<M> {
        decode(self.read_part(id).await?)
    }

    /// Yields the parts in order, and prefetches later parts.
    pub(crate) fn read_parts(
        &self,
        ids: Vec<Id>,
    ) -> impl Stream<Item = Result<Bytes>> + Unpin + Send + use<> {
        let client = self.clone();
        let start = move |id| {
            let client = client.clone();
            AbortOnDropHandle::new(tokio::spawn(async move { client.read_part(id).await }))
        };
        // The parts in flight stay a small share of the memory that they turn into.
        let in_flight = (ids.len() / 4).clamp(MIN_READS_IN_FLIGHT, MAX_READS_IN_FLIGHT);
        let joined = stream::iter(ids).map(start).buffered(in_flight);
        joined.map(|outcome| outcome.unwrap_or_else(|error| Err(Error::Storage(error.to_string()))))
    }

    /// Whether a copy was found damaged since the last call.
    pub(crate) fn take_found_bad_copy(&self) -> bool {
        self.shared.found_bad_copy.swap(false, Relaxed)
    }
}

pub(crate) fn decode<M: Message + Default>(raw: Bytes) -> Result<M> {
    M::decode(raw).map_err(|error| Error::Damaged(format!("an object is malformed: {error}")))
}
