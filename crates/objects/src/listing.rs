//! Listings, and joining their pages.

use std::{collections::HashSet, time::SystemTime};

use crate::Error;

/// Starts the names of temporary files.
pub(crate) const PARTIAL_PREFIX: &str = ".partial-";

/// An object in a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Listed {
    /// The name within its folder.
    pub name: String,
    /// The object's size.
    pub bytes: u64,
    /// By the service's or file system's clock.
    pub modified: SystemTime,
}

impl Listed {
    /// For other implementations of [`Objects`](crate::Objects).
    pub fn new(name: impl Into<String>, bytes: u64, modified: SystemTime) -> Self {
        Self { name: name.into(), bytes, modified }
    }

    /// Whether the entry is the temporary file of an unfinished write.
    pub fn is_partial(&self) -> bool {
        self.name.starts_with(PARTIAL_PREFIX)
    }
}

/// Where a page of a listing begins.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Cursor {
    /// After this name within the folder. The empty name starts at the beginning.
    After(String),
    /// The previous page's continuation token.
    Token(String),
}

/// One page of a listing. It may be unsorted, and may repeat entries from before its cursor.
#[derive(Debug, Default)]
pub struct ListedPage {
    /// The objects on this page.
    pub entries: Vec<Listed>,
    /// `None` on the last page.
    pub next: Option<Cursor>,
}

/// The objects whose names come after `after`, each once and in order. `fetch` gets one page.
pub async fn list_pages<E, F>(after: &str, fetch: impl Fn(Cursor) -> F) -> Result<Vec<Listed>, E>
where
    E: From<Error>,
    F: Future<Output = Result<ListedPage, E>>,
{
    let mut listed = Vec::new();
    let mut used = HashSet::new();
    let mut next = Some(Cursor::After(after.into()));
    while let Some(cursor) = next {
        if !used.insert(cursor.clone()) {
            let reason = "the service repeats one page of a listing, and never gives the rest";
            return Err(Error::Permanent(reason.into()).into());
        }
        let page = fetch(cursor).await?;
        listed.extend(page.entries.into_iter().filter(|entry| *entry.name > *after));
        next = page.next;
    }
    listed.sort_by(|a, b| a.name.cmp(&b.name));
    listed.dedup_by(|a, b| a.name == b.name);
    Ok(listed)
}
