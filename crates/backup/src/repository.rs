//! A repository's objects, and the marker that says which store it belongs to.

use std::sync::Arc;

use eeva_disk::OsDisk;
use eeva_objects::{Objects, Retry};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Error, Result, S3Options, blocking, codec,
    manifest::{CHUNK_BYTES, FORMAT_VERSION, Manifest},
    names::{FOLDERS, MANIFESTS, MARKER, ManifestName},
};

const MAX_JSON_BYTES: u64 = 16 << 30;

/// A folder or an S3 prefix that holds the backups of one store.
pub struct Repository {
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

impl Repository {
    /// `location` is a path, a `file://` URL or `s3://BUCKET/PREFIX`. Nothing is created yet.
    pub async fn open(location: &str, s3: &S3Options) -> Result<Self> {
        let location = location.to_owned();
        let s3 = s3.clone();
        let objects =
            blocking(move || eeva_objects::open(&location, &s3, Retry::ForAMinute)).await?;
        Ok(Self { objects, chunk_bytes: CHUNK_BYTES })
    }

    /// `None` if the marker is missing or damaged. It is the oldest object, so a lifecycle rule on
    /// age deletes it first; reading a backup must not depend on it.
    async fn marker(&self) -> Result<Option<Marker>> {
        let bytes = unless_damaged(self.objects.get(MARKER).await)?.flatten();
        let marker: Option<Marker> = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        marker.as_ref().map_or(Ok(()), |marker| check_format(marker.format))?;
        Ok(marker)
    }

    /// Marks an empty repository as this store's. Refuses a location that holds anything else.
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
            // Raising the format locks out older releases; those that write format 1 ignore prunes.
            _ => self.objects.put(MARKER, marker.into()).await?,
        }
        Ok(self.objects.identify_by(MARKER).await?)
    }

    /// Fails if the repository has been emptied or replaced since it was [claimed](Self::claim).
    pub(crate) async fn require_claimed(&self, store_id: &str) -> Result<()> {
        match self.marker().await? {
            Some(marker) if marker.store_id == store_id => Ok(()),
            _ => Err(Error::Storage(format!(
                "its {MARKER} has gone or changed meanwhile, so it was emptied or replaced; run this again"
            ))),
        }
    }

    /// Without a marker, a repository must be empty or have manifests that name the store.
    async fn check_unmarked(&self, store_id: &str, marker: &str) -> Result<()> {
        let is_ours = |name: &str| {
            name == MARKER || FOLDERS.contains(&name) || OsDisk::is_filesystem_entry(name)
        };
        let Some(latest) = self.latest_readable(&self.manifests(MANIFESTS).await?).await? else {
            let top = self.objects.list("").await?;
            return match top.iter().find(|entry| !is_ours(&entry.name) && !entry.is_partial()) {
                None => Ok(()),
                Some(foreign) => Err(Error::Refused(format!(
                    "it is not empty (it has {:?}) and holds no backups; choose an empty location",
                    foreign.name
                ))),
            };
        };
        match latest.store_id {
            Some(owner) if owner == store_id => Ok(()),
            Some(_) => Err(another_store()),
            None => Err(Error::Refused(format!(
                "{MARKER} is gone, so it is not known whose backups these are; if they are this \
                 store's, put it back as {marker}, and otherwise choose an empty location"
            ))),
        }
    }

    /// The names of the backups' manifests, oldest first. Refuses a repository that has none.
    pub(crate) async fn backups(&self) -> Result<Vec<ManifestName>> {
        self.marker().await?;
        let backups = self.manifests(MANIFESTS).await?;
        if backups.is_empty() {
            let advice = "there is no complete backup there; give the same location as to `eeva backup --to`";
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

    /// `None` if the manifest has been deleted since it was listed.
    pub(crate) async fn get_manifest(
        &self,
        folder: &str,
        name: &ManifestName,
    ) -> Result<Option<Manifest>> {
        let path = format!("{folder}/{}", name.name);
        let Some(manifest) = self.get_json::<Manifest>(&path, &name.checksum).await? else {
            // A pending record only saves a repeated upload, and its name may be used again.
            if folder == MANIFESTS {
                self.require_unlisted(folder, &name.name).await?;
            }
            return Ok(None);
        };
        manifest.format.map_or(Ok(()), check_format)?;
        let misnamed = (manifest.version != name.version).then_some("it holds another version");
        match manifest.find_defect().or(misnamed) {
            Some(defect) => Err(Error::Damaged(format!("{path} cannot be used: {defect}"))),
            None => Ok(Some(manifest)),
        }
    }

    /// Confirms a "not found" by listing: a gateway that misroutes a request gives a false one.
    pub(crate) async fn require_unlisted(&self, folder: &str, name: &str) -> Result<()> {
        if self.objects.list(folder).await?.iter().any(|listed| listed.name == name) {
            return Err(Error::Storage(format!("{folder}/{name} is listed, and can't be read")));
        }
        Ok(())
    }

    /// Returns the manifest again, with its name and its stored size.
    pub(crate) async fn put_manifest(
        &self,
        folder: &str,
        sequence: u64,
        manifest: Manifest,
    ) -> Result<(Manifest, String, u64)> {
        let (encoded, manifest) = blocking(move || (codec::encode_json(&manifest), manifest)).await;
        let (checksum, compressed) = encoded?;
        let name = ManifestName::format(manifest.version, sequence, &checksum);
        let bytes = compressed.len() as u64;
        self.objects.put(&format!("{folder}/{name}"), compressed).await?;
        Ok((manifest, name, bytes))
    }

    pub(crate) async fn get_json<T: DeserializeOwned + Send + 'static>(
        &self,
        path: &str,
        checksum: &str,
    ) -> Result<Option<T>> {
        let Some(json) = self.get_decoded(path, checksum, MAX_JSON_BYTES).await? else {
            return Ok(None);
        };
        let value = blocking(move || serde_json::from_slice(&json)).await;
        value.map(Some).map_err(|error| Error::Damaged(format!("{path} cannot be read: {error}")))
    }

    pub(crate) async fn get_decoded(
        &self,
        path: &str,
        checksum: &str,
        limit_bytes: u64,
    ) -> Result<Option<Vec<u8>>> {
        let Some(compressed) = self.objects.get(path).await? else { return Ok(None) };
        let path = path.to_owned();
        let checksum = checksum.to_owned();
        blocking(move || codec::decode(&path, &checksum, &compressed, limit_bytes)).await.map(Some)
    }
}

/// Turns [`Error::Damaged`] into `None`.
pub(crate) fn unless_damaged<T>(outcome: Result<T, impl Into<Error>>) -> Result<Option<T>> {
    match outcome.map_err(Into::into) {
        Err(Error::Damaged(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn another_store() -> Error {
    Error::Refused(
        "it holds another store's backups; choose an empty location. A restored store is a new store"
            .into(),
    )
}
