//! Objects under new names. Those that hold no pages are kept twice, so that one damaged object never
//! costs more than its own pages.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures::{Stream, StreamExt, future::try_join, stream};
use prost::Message;
use tokio_util::task::AbortOnDropHandle;

use super::Link;
use crate::{
    Error, Result, blocking,
    format::{Id, Parts, names, section},
    sized,
};

const READS_IN_FLIGHT: usize = 64;
const WRITES_IN_FLIGHT: usize = 4;

/// Makes the ids of one writer.
pub(crate) struct Namer {
    pub(crate) epoch: u64,
    last_serial: AtomicU64,
}

impl Namer {
    pub(crate) fn new(epoch: u64, base: u64) -> Self {
        Self { epoch, last_serial: base.into() }
    }

    pub(crate) fn next(&self) -> Id {
        Id { epoch: self.epoch, serial: self.last_serial.fetch_add(1, Relaxed) + 1 }
    }
}

impl Link {
    /// `name` is one that nobody else uses.
    pub(crate) async fn create(&self, name: &str, bytes: Bytes) -> Result<()> {
        match self.create_or_read(name, bytes).await? {
            None => Ok(()),
            Some(_) => Err(Error::Damaged(format!("{name} is not as it was just written"))),
        }
    }

    pub(crate) async fn write_parts(
        &self,
        namer: &Namer,
        contents: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<Parts> {
        let sealed = stream::unfold(contents, |mut contents| {
            blocking(move || {
                contents.next().map(|raw| ((raw.len(), section::seal(&raw)), contents))
            })
        });
        let writes = sealed.map(|(raw_bytes, sealed)| async move {
            let (id, sealed) = (namer.next(), Bytes::from(sealed));
            let [a, b] = names::twins(id);
            let written =
                try_join(self.create(&a, sealed.clone()), self.create(&b, sealed.clone()));
            written.await.map(|_| (id, raw_bytes, sealed.len()))
        });
        let (mut writes, mut parts) =
            (Box::pin(writes.buffered(WRITES_IN_FLIGHT)), Parts::default());
        while let Some((id, raw_bytes, stored_bytes)) = writes.next().await.transpose()? {
            parts.ids.push(id);
            parts.raw_bytes += raw_bytes as u64;
            parts.stored_bytes += stored_bytes as u64;
        }
        Ok(parts)
    }

    /// One copy, if it is whole.
    pub(crate) async fn read_twin(&self, name: &str) -> Result<Option<Bytes>> {
        let Some(stored) = self.get_large(name).await? else { return Ok(None) };
        Ok(sized(stored.len(), move || section::unseal(&stored)).await)
    }

    pub(crate) async fn read_part(&self, id: Id) -> Result<Bytes> {
        // One copy that keeps failing must not keep the other from being tried.
        let link = if self.patience.is_some() { self.clone() } else { self.impatient() };
        let twins = names::twins(id);
        let mut failure =
            Error::Damaged(format!("{} are both missing or damaged", twins.join(" and ")));
        for name in &twins {
            match link.read_twin(name).await {
                Ok(Some(raw)) => return Ok(raw),
                Ok(None) => self.shared.met_bad_twin.store(true, Relaxed),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(crate) async fn read_message<M: Message + Default>(&self, id: Id) -> Result<M> {
        decode(self.read_part(id).await?)
    }

    /// In order. Later ones are fetched while the caller works on the first.
    pub(crate) fn read_parts(
        &self,
        ids: Vec<Id>,
    ) -> impl Stream<Item = Result<Bytes>> + Unpin + Send + use<> {
        let link = self.clone();
        let start = move |id| {
            let link = link.clone();
            AbortOnDropHandle::new(tokio::spawn(async move { link.read_part(id).await }))
        };
        let joined = stream::iter(ids).map(start).buffered(READS_IN_FLIGHT);
        joined.map(|outcome| outcome.unwrap_or_else(|error| Err(Error::Storage(error.to_string()))))
    }

    /// Whether a copy was found damaged since the last call.
    pub(crate) fn take_bad_twin(&self) -> bool {
        self.shared.met_bad_twin.swap(false, Relaxed)
    }
}

pub(crate) fn decode<M: Message + Default>(raw: Bytes) -> Result<M> {
    M::decode(raw).map_err(|error| Error::Damaged(format!("an object is malformed: {error}")))
}
