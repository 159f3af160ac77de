//! Where backups are kept, and whose they are.

use std::sync::Arc;

use eeva_disk::OsDisk;
use eeva_objects::{Objects, Retry};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Error, Result, S3Options, blocking,
    manifest::{CHUNK_BYTES, FORMAT_VERSION, Manifest},
    names::{FOLDERS, MANIFESTS, MARKER, ManifestName},
    seal,
};

const MAX_JSON_BYTES: u64 = 16 << 30;

/// A folder or an S3 prefix that holds the backups of one store.
pub struct Place {
    pub(crate) objects: Arc<dyn Objects>,
    /// The most page data to put in a chunk.
    pub(crate) chunk_bytes: usize,
}

#[derive(Serialize, Deserialize)]
struct Marker {
    format: u32,
    #[serde(default)]
    store_id: String,
}

fn check_format(format: u32) -> Result<()> {
    match format {
        ..=FORMAT_VERSION => Ok(()),
        _ => Err(Error::Refused(format!(
            "the backups have format version {format}, and this release reads up to {FORMAT_VERSION}; use a newer eeva"
        ))),
    }
}

impl Place {
    /// `location` is a path, a `file://` URL or `s3://BUCKET/PREFIX`. Nothing is created yet.
    pub async fn open(location: &str, s3: &S3Options) -> Result<Self> {
        let (location, s3) = (location.to_owned(), s3.clone());
        let objects =
            blocking(move || eeva_objects::open(&location, &s3, Retry::ForAMinute)).await?;
        Ok(Self { objects, chunk_bytes: CHUNK_BYTES })
    }

    /// `None` if it is missing or damaged. It is the oldest object, so a rule on age takes it first,
    /// and nothing that reads a backup may need it.
    async fn marker(&self) -> Result<Option<Marker>> {
        let bytes = unless_damaged(self.objects.get(MARKER).await)?.flatten();
        let marker: Option<Marker> = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        marker.as_ref().map(|marker| check_format(marker.format)).transpose()?;
        Ok(marker)
    }

    /// Makes an empty place this store's, and refuses one that is anything else's.
    pub(crate) async fn claim(&self, store_id: &str) -> Result<()> {
        let marker =
            serde_json::to_string(&Marker { format: FORMAT_VERSION, store_id: store_id.into() });
        let marker = marker.map_err(std::io::Error::from)?;
        let mut found = self.marker().await?;
        if found.is_none() {
            self.check_unmarked(store_id, &marker).await?;
            self.objects.put_if_absent(MARKER, marker.clone().into()).await?;
            found = self.marker().await?;
        }
        match found {
            Some(found) if found.store_id != store_id => return Err(another_store()),
            Some(found) if found.format == FORMAT_VERSION => {}
            // A release that writes format 1 does not heed a prune, so it is kept out from now on.
            _ => self.objects.put(MARKER, marker.into()).await?,
        }
        Ok(self.objects.identify_by(MARKER).await?)
    }

    /// Fails if the place has been emptied or replaced since it was [claimed](Self::claim).
    pub(crate) async fn require_claimed(&self, store_id: &str) -> Result<()> {
        match self.marker().await? {
            Some(marker) if marker.store_id == store_id => Ok(()),
            _ => Err(Error::Storage(format!(
                "its {MARKER} has gone or changed meanwhile, so it was emptied or replaced; run this again"
            ))),
        }
    }

    /// Without a marker, a place must be empty or have manifests that name the store.
    async fn check_unmarked(&self, store_id: &str, marker: &str) -> Result<()> {
        let is_ours = |name: &str| {
            name == MARKER || FOLDERS.contains(&name) || OsDisk::is_filesystem_entry(name)
        };
        let Some(latest) = self.latest_readable(&self.manifests(MANIFESTS).await?).await? else {
            let top = self.objects.list("").await?;
            return match top.iter().find(|it| !is_ours(&it.name) && !it.is_partial()) {
                None => Ok(()),
                Some(stray) => Err(Error::Refused(format!(
                    "it is not empty (it has {:?}) and holds no backups; choose an empty place",
                    stray.name
                ))),
            };
        };
        match latest.store_id {
            Some(owner) if owner == store_id => Ok(()),
            Some(_) => Err(another_store()),
            None => Err(Error::Refused(format!(
                "{MARKER} is gone, so it is not known whose backups these are; if they are this \
                 store's, put it back as {marker}, and otherwise choose an empty place"
            ))),
        }
    }

    /// Each backup's manifest, oldest first. Refuses a place that has none.
    pub(crate) async fn backups(&self) -> Result<Vec<ManifestName>> {
        self.marker().await?;
        let backups = self.manifests(MANIFESTS).await?;
        if backups.is_empty() {
            let advice =
                "there is no complete backup there; give the same place as to `eeva backup --to`";
            return Err(Error::Refused(advice.into()));
        }
        Ok(backups)
    }

    /// Oldest first.
    pub(crate) async fn manifests(&self, folder: &str) -> Result<Vec<ManifestName>> {
        let mut names: Vec<_> =
            self.objects.list(folder).await?.into_iter().filter_map(ManifestName::parse).collect();
        names.sort();
        Ok(names)
    }

    pub(crate) async fn latest_readable(&self, names: &[ManifestName]) -> Result<Option<Manifest>> {
        for name in names.iter().rev() {
            if let Some(manifest) =
                unless_damaged(self.get_manifest(MANIFESTS, name).await)?.flatten()
            {
                return Ok(Some(manifest));
            }
        }
        Ok(None)
    }

    /// `None` if it has been deleted since it was listed.
    pub(crate) async fn get_manifest(
        &self,
        folder: &str,
        name: &ManifestName,
    ) -> Result<Option<Manifest>> {
        let path = format!("{folder}/{}", name.name);
        let Some(manifest) = self.get_json::<Manifest>(&path, &name.checksum).await? else {
            // A pending one only saves sending a chunk again, and its name may be used anew.
            if folder == MANIFESTS {
                self.require_unlisted(folder, &name.name).await?;
            }
            return Ok(None);
        };
        manifest.format.map(check_format).transpose()?;
        let misnamed = (manifest.version != name.version).then_some("it holds another version");
        match manifest.flaw().or(misnamed) {
            Some(flaw) => Err(Error::Damaged(format!("{path} cannot be used: {flaw}"))),
            None => Ok(Some(manifest)),
        }
    }

    /// A gateway that sends a request to the wrong service gets that one's word that an object is absent.
    pub(crate) async fn require_unlisted(&self, folder: &str, name: &str) -> Result<()> {
        match self.objects.list(folder).await?.iter().any(|listed| listed.name == name) {
            true => Err(Error::Storage(format!("{folder}/{name} is listed, and can't be read"))),
            false => Ok(()),
        }
    }

    /// Returns the manifest again, with its name and its stored size.
    pub(crate) async fn put_manifest(
        &self,
        folder: &str,
        sequence: u64,
        manifest: Manifest,
    ) -> Result<(Manifest, String, u64)> {
        let (sealed, manifest) = blocking(move || (seal::seal_json(&manifest), manifest)).await;
        let (checksum, packed) = sealed?;
        let (name, bytes) =
            (ManifestName::format(manifest.version, sequence, &checksum), packed.len() as u64);
        self.objects.put(&format!("{folder}/{name}"), packed).await?;
        Ok((manifest, name, bytes))
    }

    pub(crate) async fn get_json<T: DeserializeOwned + Send + 'static>(
        &self,
        path: &str,
        checksum: &str,
    ) -> Result<Option<T>> {
        let Some(json) = self.get_sealed(path, checksum, MAX_JSON_BYTES).await? else {
            return Ok(None);
        };
        let value = blocking(move || serde_json::from_slice(&json)).await;
        value.map(Some).map_err(|error| Error::Damaged(format!("{path} cannot be read: {error}")))
    }

    pub(crate) async fn get_sealed(
        &self,
        path: &str,
        checksum: &str,
        limit_bytes: u64,
    ) -> Result<Option<Vec<u8>>> {
        let Some(packed) = self.objects.get(path).await? else { return Ok(None) };
        let (path, checksum) = (path.to_owned(), checksum.to_owned());
        blocking(move || seal::unseal(&path, &checksum, &packed, limit_bytes)).await.map(Some)
    }
}

pub(crate) fn unless_damaged<T>(outcome: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(Error::Damaged(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn another_store() -> Error {
    Error::Refused(
        "it holds another store's backups; choose an empty place. A restored store is a new store"
            .into(),
    )
}
