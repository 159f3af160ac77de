//! Fencing: finding the store that owns a remote, taking an epoch, and claiming the remote log.

use bytes::Bytes;
use eeva_disk::OsDisk;
use eeva_engine::remote::Identity;
use eeva_objects::Listed;
use tokio::time::Instant;

use super::{listing::Listing, object};
use crate::{
    Error, Result,
    error::refused,
    format::{Bounds, FORMAT_VERSION, Head, Writer, names, section},
    object_client::ObjectClient,
    peer::Contact,
};

/// The store that owns a remote, as the epoch objects in `writers/` describe it.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) identity: Identity,
    /// See [`names`].
    pub(crate) base: u64,
    pub(crate) began_local: bool,
    /// The last epoch that was taken. The object of epoch 0 only marks the remote as the store's.
    pub(crate) epoch: u64,
}

/// An epoch that this server has taken.
#[derive(Clone)]
pub(crate) struct Epoch {
    /// Has this epoch's number.
    pub(crate) owner: Owner,
    /// As in the epoch's object. The secret is unique to the epoch.
    pub(crate) contact: Contact,
    /// A moment after the epoch's object was created.
    pub(crate) taken_at: Instant,
}

/// Who holds an epoch, according to the epoch's object.
pub(crate) enum Holder {
    Nobody,
    /// The object is damaged or archived.
    Unknown,
    ThisStore(Writer),
    /// The location was reused, or a server of a previous store there made a late write.
    AnotherStore,
}

impl Owner {
    /// Finds the store and binds the client to it. `None` if the location has no epochs.
    pub(crate) async fn open(client: &ObjectClient) -> Result<Option<Self>> {
        let Some((owner, first)) = Self::find(client).await? else { return Ok(None) };
        client.bind(owner.base, first).await?;
        Ok(Some(owner))
    }

    /// The oldest readable epoch object names the store. Also returns that object's epoch.
    async fn find(client: &ObjectClient) -> Result<Option<(Self, u64)>> {
        let epochs = client.list_epochs().await?;
        for &first in &epochs {
            let Some(writer) = read_writer(client, first).await? else { continue };
            let Some(mut owner) = Self::of(&writer, first) else { continue };
            for &epoch in epochs.iter().rev().take_while(|epoch| **epoch > first) {
                match owner.holder_of(client, epoch).await? {
                    Holder::AnotherStore => continue,
                    Holder::ThisStore(writer) => check_format(&writer)?,
                    Holder::Nobody | Holder::Unknown => {}
                }
                owner.epoch = epoch;
                break;
            }
            return Ok(Some((owner, first)));
        }
        if epochs.is_empty() {
            return Ok(None);
        }
        Err(Error::Damaged(format!("no object in {}/ can be read", names::WRITERS)))
    }

    fn of(writer: &Writer, epoch: u64) -> Option<Self> {
        let Writer { page_size, base, began_local, .. } = *writer;
        let store_id = writer.store_id[..].try_into().ok()?;
        let identity = Identity { store_id, page_size: page_size as usize };
        let is_sane = page_size.is_power_of_two() && page_size <= 1 << 16 && names::is_base(base);
        is_sane.then_some(Self { identity, base, began_local, epoch })
    }

    /// Rereads the last epoch. Fails unless the location still holds this store.
    pub(crate) async fn read_again(&self, client: &ObjectClient) -> Result<Self> {
        match Self::find(client).await?.map(|(owner, _)| owner) {
            Some(found) if (found.identity, found.base) == (self.identity, self.base) => Ok(found),
            Some(_) => Err(Error::Replaced),
            None => Err(emptied(self.epoch)),
        }
    }

    pub(crate) async fn holder_of(&self, client: &ObjectClient, epoch: u64) -> Result<Holder> {
        let object = client.get(&names::writer(epoch)).await?;
        Ok(object.map_or(Holder::Nobody, |object| self.holder(&object)))
    }

    fn holder(&self, object: &[u8]) -> Holder {
        let Some(found) = section::decode::<Writer>(object) else { return Holder::Unknown };
        let is_ours = found.store_id[..] == self.identity.store_id && found.base == self.base;
        if is_ours { Holder::ThisStore(found) } else { Holder::AnotherStore }
    }

    /// Creates the object of `epoch`. If the epoch is taken, returns its holder.
    pub(crate) async fn create_object(
        &self,
        client: &ObjectClient,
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
        let rival = client.create_or_read(&names::writer(epoch), object).await?;
        Ok(rival.map(|rival| self.holder(&rival)))
    }

    /// Takes the next free epoch. `None` if a rival has taken an epoch meanwhile and the caller
    /// `yields`. Otherwise each rival gets an epoch, and the highest wins.
    pub(crate) async fn take_next_epoch(
        mut self,
        client: &ObjectClient,
        address: Option<&str>,
        yields: bool,
    ) -> Result<Option<Epoch>> {
        let contact = Contact::new(address);
        loop {
            self.epoch += 1;
            match self.create_object(client, self.epoch, &contact).await? {
                None => break,
                Some(Holder::AnotherStore) => drop(self.read_again(client).await?),
                Some(Holder::ThisStore(rival)) if rival.format > FORMAT_VERSION => {
                    return Err(Error::TooNew(rival.format));
                }
                Some(_) if yields => return Ok(None),
                Some(_) => {}
            }
        }
        let taken_at = Instant::now();
        client.bind(self.base, self.epoch).await?;
        Ok(Some(Epoch { owner: self, contact, taken_at }))
    }

    /// Whether a later writer of this store had begun before this call.
    pub(crate) async fn has_successor(&self, client: &ObjectClient) -> Result<bool> {
        let mut epoch = self.epoch + 1;
        loop {
            match self.holder_of(client, epoch).await? {
                Holder::Nobody => return Ok(false),
                Holder::AnotherStore => epoch += 1,
                Holder::Unknown | Holder::ThisStore(_) => return Ok(true),
            }
        }
    }

    /// Fails if this epoch [has a successor](Self::has_successor).
    pub(crate) async fn confirm(&self, client: &ObjectClient) -> Result<()> {
        if self.has_successor(client).await? { Err(Error::Fenced) } else { Ok(()) }
    }

    /// Takes the next log number, which fences the old writer. The claim ends the returned listing.
    ///
    /// A busy old writer may win each number for a while, until it next confirms its epoch.
    pub(crate) async fn claim(&self, client: &ObjectClient, bounds: Bounds) -> Result<Listing> {
        loop {
            let mut listing = Listing::within(client, bounds).await?;
            let number = listing.next_number();
            let head = Head { number, epoch: self.epoch, ..Head::default() };
            let (_, claim) = object::encode(head, &[], None);
            let rival = client.create_or_read(&names::log(number), claim).await?;
            self.confirm(client).await?;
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

/// The contact is empty if the epoch's object can't be read.
pub(crate) async fn contact_of(client: &ObjectClient, epoch: u64) -> Result<Contact> {
    let Writer { address, secret, .. } = read_writer(client, epoch).await?.unwrap_or_default();
    Ok(Contact { address, secret })
}

/// `None` if the object is missing or damaged.
async fn read_writer(client: &ObjectClient, epoch: u64) -> Result<Option<Writer>> {
    let bytes = client.get(&names::writer(epoch)).await?.unwrap_or_default();
    let writer = section::decode::<Writer>(&bytes);
    writer.as_ref().map(check_format).transpose()?;
    Ok(writer)
}

fn check_format(writer: &Writer) -> Result<()> {
    if writer.format > FORMAT_VERSION { Err(Error::TooNew(writer.format)) } else { Ok(()) }
}

/// The error for a reader that finds a location without epochs.
pub(crate) async fn no_store(client: &ObjectClient) -> Error {
    match require_empty(client).await {
        Err(error @ (Error::Damaged(_) | Error::Storage(_))) => error,
        _ => Error::Refused(
            "it holds no store; give the same location as to `eeva serve --remote`, and start that first".into(),
        ),
    }
}

/// Refuses a location without epochs that holds anything else, which garbage collection might delete.
pub(crate) async fn require_empty(client: &ObjectClient) -> Result<()> {
    let top = client.list("").await?;
    let has = |name| top.iter().any(|found| found.name == name);
    if has("eeva-backup.json") {
        return refused(
            "it holds backups; choose an empty location, or get a store from them with `eeva restore`",
        );
    }
    let is_log_object = |entry: &Listed| names::number_of(&entry.name).is_some();
    if has(names::LOG) && client.list(names::LOG).await?.iter().any(is_log_object) {
        return Err(Error::Damaged(format!(
            "it has a log, and its folder {}/ is gone; put that back, or empty the location for a new store",
            names::WRITERS
        )));
    }
    let is_harmless =
        |name| [names::WRITERS, names::PROBES].contains(&name) || OsDisk::is_filesystem_entry(name);
    match top.iter().map(|found| &*found.name).find(|name| !is_harmless(*name)) {
        Some(name) => refused(format!(
            "it is not empty (it has {name:?}) and holds no store; choose an empty location"
        )),
        None => Ok(()),
    }
}
