//! Turning drafts into one commit.

use eeva_client::{
    Commit, Error as ServerError, Version,
    blocking::{Client, Lease, Snapshot},
};

use crate::{
    draft::{Draft, Plan},
    error::{Error, Result},
    scratch::MAX_MEMORY_BYTES,
    server::Server,
};

/// Commits all of the drafts or none, durably. Their tables are in the store of `server`. `lease` may
/// end with the commit.
pub(crate) fn commit(
    server: &Server,
    drafts: Vec<&mut Draft>,
    lease: Option<&Lease>,
) -> Result<()> {
    let planned = drafts.into_iter().filter_map(|draft| Some((draft.plan()?, draft)));
    let mut planned: Vec<_> = planned.collect();
    if planned.is_empty() {
        return Ok(());
    }
    let mut first_pages = Vec::new();
    for (plan, draft) in &mut planned {
        first_pages.push((plan.written.first() == Some(&0)).then(|| draft.page(0)).transpose()?);
    }
    let outcome = send(&server.committer(), &mut planned, lease);
    for (_, draft) in &planned {
        server.hub.writes.note(draft.view.table().id, outcome.as_ref().ok().map(|it| it.0));
    }
    let (version, mut snapshot) = outcome.map_err(|error| match error {
        Error::Server(conflict @ ServerError::Conflict(_)) => Error::Fenced(conflict),
        other => other,
    })?;
    for ((plan, draft), first_page) in planned.into_iter().zip(first_pages) {
        draft.discard();
        draft.view.advance((version, snapshot.take()), plan.page_count, first_page);
    }
    Ok(())
}

fn send(
    client: &Client,
    planned: &mut [(Plan, &mut Draft)],
    lease: Option<&Lease>,
) -> Result<(Version, Option<Snapshot>)> {
    let pages: usize = planned.iter().map(|(plan, _)| plan.written.len()).sum();
    // Each draft is within the limit, but their sum may not be.
    let limit = client.info().max_commit_bytes;
    if (pages * client.page_size()) as u64 > limit {
        return Err(Error::TooLarge(limit));
    }
    // A commit held in memory can be sent again if its reply is lost. A stream can't.
    let fits_memory = pages * client.page_size() <= MAX_MEMORY_BYTES;
    let mut stream = if fits_memory { None } else { Some(client.commit_stream()?) };
    let mut commit = Commit::new();
    for (plan, draft) in planned {
        let table = draft.view.table().clone();
        commit.if_table_version(table.id, table.version);
        if plan.kept_pages < table.page_count {
            commit.resize(table.id, plan.kept_pages);
        }
        if plan.page_count > plan.kept_pages {
            commit.resize(table.id, plan.page_count);
        }
        for &page in &plan.written {
            match &mut stream {
                Some(stream) => stream.write(table.id, page, draft.page(page)?)?,
                None => _ = commit.write(table.id, page, draft.page(page)?),
            }
        }
    }
    Ok(match (stream, lease) {
        (Some(stream), _) => (stream.finish(commit)?, None),
        (None, Some(lease)) => client.commit_releasing(commit, lease)?,
        (None, None) => (client.commit(commit)?, None),
    })
}
