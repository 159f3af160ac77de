//! Whose the remote is, and becoming its one writer.

use bytes::Bytes;
use eeva_disk::OsDisk;
use eeva_engine::home::Identity;

use super::object;
use crate::{
    Error, Result,
    error::refused,
    format::{FORMAT_VERSION, Head, Writer, names, section},
    link::Link,
    peer::Contact,
};

/// A store, as the writers' objects describe it.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) identity: Identity,
    pub(crate) began_local: bool,
    /// The last that was taken. The object of epoch 0 only marks the remote as the store's.
    pub(crate) epoch: u64,
}

impl Owner {
    /// `epochs` are those that were listed. `None` if there are none.
    pub(crate) async fn read(link: &Link, epochs: &[u64]) -> Result<Option<Self>> {
        let Some(&epoch) = epochs.last() else { return Ok(None) };
        for listed in epochs.iter().rev() {
            let Some(writer) = read_writer(link, *listed).await? else { continue };
            let is_sane = writer.page_size.is_power_of_two() && writer.page_size <= 1 << 16;
            if let Ok(store_id) = writer.store_id[..].try_into()
                && is_sane
            {
                let identity = Identity { store_id, page_size: writer.page_size as usize };
                return Ok(Some(Self { identity, began_local: writer.began_local, epoch }));
            }
        }
        Err(Error::Damaged(format!("no object in {}/ can be read", names::WRITERS)))
    }

    /// Creates the object of `epoch`, unless a rival has. Returns whether it is this caller's.
    pub(crate) async fn try_take(
        &self,
        link: &Link,
        epoch: u64,
        contact: &Contact,
    ) -> Result<bool> {
        let writer = Writer {
            format: FORMAT_VERSION,
            store_id: Bytes::copy_from_slice(&self.identity.store_id),
            page_size: self.identity.page_size as u32,
            nonce: rand::random(),
            began_local: self.began_local,
            address: contact.address.clone(),
            secret: contact.secret.clone(),
        };
        Ok(link
            .create_or_read(&names::writer(epoch), section::encode(&writer).into())
            .await?
            .is_none())
    }

    /// Rivals that start together each get one, and the last wins.
    pub(crate) async fn take_next_epoch(&self, link: &Link, contact: &Contact) -> Result<u64> {
        let mut epoch = self.epoch + 1;
        while !self.try_take(link, epoch, contact).await? {
            // Refuses to step over a later release.
            read_writer(link, epoch).await?;
            epoch += 1;
        }
        Ok(epoch)
    }
}

/// An empty one if the epoch's object can't be read.
pub(crate) async fn contact_of(link: &Link, epoch: u64) -> Result<Contact> {
    let Writer { address, secret, .. } = read_writer(link, epoch).await?.unwrap_or_default();
    Ok(Contact { address, secret })
}

/// `None` if it is missing or damaged.
async fn read_writer(link: &Link, epoch: u64) -> Result<Option<Writer>> {
    let bytes = link.get(&names::writer(epoch)).await?.unwrap_or_default();
    match section::decode::<Writer>(&bytes) {
        Some(writer) if writer.format > FORMAT_VERSION => Err(Error::TooNew(writer.format)),
        found => Ok(found),
    }
}

/// Why a place without writers is of no use to a reader.
pub(crate) async fn no_store(link: &Link) -> Error {
    match require_empty(link).await {
        Err(damage @ Error::Damaged(_)) => damage,
        _ => Error::Refused(
            "it holds no store; give the same place as to `eeva serve --remote`, and start that first".into(),
        ),
    }
}

/// Refuses a place without writers that holds anything at all, since pruning might delete it.
pub(crate) async fn require_empty(link: &Link) -> Result<()> {
    for found in link.list("").await? {
        let name = &*found.name;
        let is_harmless =
            [names::WRITERS, names::PROBES].contains(&name) || OsDisk::is_furniture(name);
        if name == "eeva-backup.json" {
            return refused(
                "it holds backups; choose an empty place, or get a store from them with `eeva restore`",
            );
        } else if name == names::LOG && !link.list_numbers(names::LOG).await?.is_empty() {
            return Err(Error::Damaged(format!(
                "it has a log, and its folder {}/ is gone; put that back",
                names::WRITERS
            )));
        } else if !is_harmless {
            return refused(format!(
                "it is not empty (it has {name:?}) and holds no store; choose an empty place"
            ));
        }
    }
    Ok(())
}

/// Fails if a later writer had begun before this call.
pub(crate) async fn confirm(link: &Link, epoch: u64) -> Result<()> {
    if link.exists(&names::writer(epoch + 1)).await? { Err(Error::Deposed) } else { Ok(()) }
}

/// Ends the old writer's log. Returns the numbers of the log's objects, of which the claim is last.
///
/// A busy old writer may win each number for a while, until it next confirms its epoch.
pub(crate) async fn claim(link: &Link, epoch: u64) -> Result<Vec<u64>> {
    loop {
        let mut numbers = link.list_numbers(names::LOG).await?;
        let number = numbers.last().map_or(1, |last| last + 1);
        let (_, claim) = object::encode(Head { number, epoch, ..Head::default() }, &[], None);
        let rival = link.create_or_read(&names::log(number), claim).await?;
        confirm(link, epoch).await?;
        if rival.is_none() {
            numbers.push(number);
            return Ok(numbers);
        }
    }
}
