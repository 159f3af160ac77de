//! Whose the remote is, and becoming its one writer.

use bytes::Bytes;
use eeva_disk::OsDisk;
use eeva_engine::remote::Identity;
use tokio::time::Instant;

use super::{listing::Listing, object};
use crate::{
    Error, Result,
    error::refused,
    format::{Bounds, FORMAT_VERSION, Head, Writer, names, section},
    link::Link,
    peer::Contact,
};

/// A store, as the writers' objects describe it.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) identity: Identity,
    /// See [`names`].
    pub(crate) base: u64,
    pub(crate) began_local: bool,
    /// The last that was taken. The object of epoch 0 only marks the remote as the store's.
    pub(crate) epoch: u64,
}

/// An epoch that this server has taken.
#[derive(Clone)]
pub(crate) struct Epoch {
    /// With the epoch's number.
    pub(crate) owner: Owner,
    /// As in the epoch's object. No other has the same secret.
    pub(crate) contact: Contact,
    /// After the object was created.
    pub(crate) taken_at: Instant,
}

/// What is at the name of an epoch's object.
pub(crate) enum Holder {
    Nobody,
    /// It is damaged or archived.
    Unknown,
    ThisStore(Writer),
    /// The place has been reused, or a server of a store that once was here has written late.
    AnotherStore,
}

impl Owner {
    /// `None` if the place has no writers. The oldest object that can be read says whose it is.
    pub(crate) async fn read(link: &Link) -> Result<Option<Self>> {
        Ok(Self::find(link).await?.map(|(owner, _)| owner))
    }

    /// Like [`read`](Self::read), and ties the link to that store.
    pub(crate) async fn open(link: &Link) -> Result<Option<Self>> {
        let Some((owner, first)) = Self::find(link).await? else { return Ok(None) };
        link.bind(owner.base, first).await?;
        Ok(Some(owner))
    }

    /// Also returns the epoch whose object has described the store.
    async fn find(link: &Link) -> Result<Option<(Self, u64)>> {
        let epochs = link.list_epochs().await?;
        for &first in &epochs {
            let described = read_writer(link, first).await?.and_then(|it| Self::of(&it, first));
            let Some(mut owner) = described else { continue };
            for &epoch in epochs.iter().rev().take_while(|epoch| **epoch > first) {
                match owner.holder_of(link, epoch).await? {
                    Holder::AnotherStore => continue,
                    Holder::ThisStore(writer) => check_format(&writer)?,
                    Holder::Nobody | Holder::Unknown => {}
                }
                owner.epoch = epoch;
                break;
            }
            return Ok(Some((owner, first)));
        }
        match epochs.is_empty() {
            true => Ok(None),
            false => Err(Error::Damaged(format!("no object in {}/ can be read", names::WRITERS))),
        }
    }

    fn of(writer: &Writer, epoch: u64) -> Option<Self> {
        let Writer { page_size, base, began_local, .. } = *writer;
        let store_id = writer.store_id[..].try_into().ok()?;
        let identity = Identity { store_id, page_size: page_size as usize };
        let is_sane = page_size.is_power_of_two() && page_size <= 1 << 16 && names::is_base(base);
        is_sane.then_some(Self { identity, base, began_local, epoch })
    }

    /// Reads the last epoch anew. Fails unless the place still holds this store.
    pub(crate) async fn read_again(&self, link: &Link) -> Result<Self> {
        match Self::read(link).await? {
            Some(found) if (found.identity, found.base) == (self.identity, self.base) => Ok(found),
            Some(_) => Err(Error::Replaced),
            None => Err(emptied(self.epoch)),
        }
    }

    pub(crate) async fn holder_of(&self, link: &Link, epoch: u64) -> Result<Holder> {
        Ok(link.get(&names::writer(epoch)).await?.map_or(Holder::Nobody, |it| self.holder(&it)))
    }

    fn holder(&self, object: &[u8]) -> Holder {
        match section::decode::<Writer>(object) {
            None => Holder::Unknown,
            Some(it) if it.store_id[..] == self.identity.store_id && it.base == self.base => {
                Holder::ThisStore(it)
            }
            Some(_) => Holder::AnotherStore,
        }
    }

    /// Creates the object of `epoch`. If the name is taken, returns who has it.
    pub(crate) async fn create_object(
        &self,
        link: &Link,
        epoch: u64,
        contact: &Contact,
    ) -> Result<Option<Holder>> {
        let writer = Writer {
            format: FORMAT_VERSION,
            store_id: Bytes::copy_from_slice(&self.identity.store_id),
            page_size: self.identity.page_size as u32,
            nonce: rand::random(),
            began_local: self.began_local,
            address: contact.address.clone(),
            secret: contact.secret.clone(),
            base: self.base,
        };
        let object = section::encode(&writer).into();
        let rival = link.create_or_read(&names::writer(epoch), object).await?;
        Ok(rival.map(|rival| self.holder(&rival)))
    }

    /// Takes the first epoch after this one that is free. `None` if a rival has taken one meanwhile
    /// and the caller `yields` to it; otherwise each rival gets an epoch, and the last wins.
    pub(crate) async fn take_next_epoch(
        mut self,
        link: &Link,
        address: Option<&str>,
        yields: bool,
    ) -> Result<Option<Epoch>> {
        let contact = Contact::new(address);
        loop {
            self.epoch += 1;
            match self.create_object(link, self.epoch, &contact).await? {
                None => break,
                Some(Holder::AnotherStore) => drop(self.read_again(link).await?),
                Some(Holder::ThisStore(rival)) if rival.format > FORMAT_VERSION => {
                    return Err(Error::TooNew(rival.format));
                }
                Some(_) if yields => return Ok(None),
                Some(_) => {}
            }
        }
        let taken_at = Instant::now();
        link.bind(self.base, self.epoch).await?;
        Ok(Some(Epoch { owner: self, contact, taken_at }))
    }

    /// Whether a later writer of this store had begun before this call.
    pub(crate) async fn has_successor(&self, link: &Link) -> Result<bool> {
        let mut epoch = self.epoch + 1;
        loop {
            match self.holder_of(link, epoch).await? {
                Holder::Nobody => return Ok(false),
                Holder::AnotherStore => epoch += 1,
                Holder::Unknown | Holder::ThisStore(_) => return Ok(true),
            }
        }
    }

    /// Fails if it [has a successor](Self::has_successor).
    pub(crate) async fn confirm(&self, link: &Link) -> Result<()> {
        if self.has_successor(link).await? { Err(Error::Deposed) } else { Ok(()) }
    }

    /// Ends the old writer's log. The claim is the last object in the listing.
    ///
    /// A busy old writer may win each number for a while, until it next confirms its epoch.
    pub(crate) async fn claim(&self, link: &Link, bounds: Bounds) -> Result<Listing> {
        loop {
            let mut listing = Listing::within(link, bounds).await?;
            let number = listing.next_number();
            let head = Head { number, epoch: self.epoch, ..Head::default() };
            let (_, claim) = object::encode(head, &[], None);
            let rival = link.create_or_read(&names::log(number), claim).await?;
            self.confirm(link).await?;
            if rival.is_none() {
                listing.numbers.push(number);
                return Ok(listing);
            }
        }
    }
}

pub(crate) fn emptied(epoch: u64) -> Error {
    let name = names::writer(epoch);
    Error::Damaged(format!("{name} was deleted while in use, and perhaps all the rest"))
}

/// An empty one if the epoch's object can't be read.
pub(crate) async fn contact_of(link: &Link, epoch: u64) -> Result<Contact> {
    let Writer { address, secret, .. } = read_writer(link, epoch).await?.unwrap_or_default();
    Ok(Contact { address, secret })
}

/// `None` if it is missing or damaged.
async fn read_writer(link: &Link, epoch: u64) -> Result<Option<Writer>> {
    let bytes = link.get(&names::writer(epoch)).await?.unwrap_or_default();
    let writer = section::decode::<Writer>(&bytes);
    writer.as_ref().map(check_format).transpose()?;
    Ok(writer)
}

fn check_format(writer: &Writer) -> Result<()> {
    if writer.format > FORMAT_VERSION { Err(Error::TooNew(writer.format)) } else { Ok(()) }
}

/// Why a place without writers is of no use to a reader.
pub(crate) async fn no_store(link: &Link) -> Error {
    match require_empty(link).await {
        Err(error @ (Error::Damaged(_) | Error::Storage(_))) => error,
        _ => Error::Refused(
            "it holds no store; give the same place as to `eeva serve --remote`, and start that first".into(),
        ),
    }
}

/// Refuses a place without writers that holds anything at all, since pruning might delete it.
pub(crate) async fn require_empty(link: &Link) -> Result<()> {
    let top = link.list("").await?;
    let has = |name| top.iter().any(|found| found.name == name);
    if has("eeva-backup.json") {
        return refused(
            "it holds backups; choose an empty place, or get a store from them with `eeva restore`",
        );
    }
    if has(names::LOG)
        && link.list(names::LOG).await?.iter().any(|it| names::number_of(&it.name).is_some())
    {
        return Err(Error::Damaged(format!(
            "it has a log, and its folder {}/ is gone; put that back, or empty the place for a new store",
            names::WRITERS
        )));
    }
    let is_harmless =
        |name| [names::WRITERS, names::PROBES].contains(&name) || OsDisk::is_filesystem_entry(name);
    match top.iter().map(|found| &*found.name).find(|name| !is_harmless(*name)) {
        Some(name) => refused(format!(
            "it is not empty (it has {name:?}) and holds no store; choose an empty place"
        )),
        None => Ok(()),
    }
}
