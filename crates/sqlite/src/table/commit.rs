use std::time::Duration;

use eeva_client::{
    Commit, Error as ServerError, Version,
    blocking::{Client, Lease, Snapshot},
};

use super::{WriteBuffer, write_buffer::CommitPlan};
use crate::{Error, Result, file::MAX_MEMORY_BYTES};

/// A commit may have to wait for the server's write-back, and giving up leaves it in doubt.
const MIN_COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

/// Durably commits all of the buffers or none, to one store. The commit may also release `lease`.
pub(crate) fn commit(buffers: Vec<&mut WriteBuffer>, lease: Option<&Lease>) -> Result<()> {
    let server = &buffers[0].view.server;
    let client = server.client.with_timeout(server.settings.timeout.max(MIN_COMMIT_TIMEOUT));
    let planned = buffers.into_iter().filter_map(|buffer| Some((buffer.plan()?, buffer)));
    let mut planned: Vec<_> = planned.collect();
    if planned.is_empty() {
        return Ok(());
    }
    let mut first_pages = Vec::new();
    for (plan, buffer) in &mut planned {
        first_pages.push((plan.written.first() == Some(&0)).then(|| buffer.page(0)).transpose()?);
    }
    let outcome = send(&client, &mut planned, lease);
    let committed = outcome.as_ref().ok().map(|(version, _)| *version);
    for (_, WriteBuffer { view, .. }) in &planned {
        view.server.connection.own_writes.record(view.table().id, committed);
    }
    let (version, mut snapshot) = outcome.map_err(|error| match error {
        Error::Server(conflict @ ServerError::Conflict(_)) => Error::Fenced(conflict),
        other => other,
    })?;
    for ((plan, buffer), first_page) in planned.into_iter().zip(first_pages) {
        buffer.discard();
        buffer.view.advance((version, snapshot.take()), plan.page_count, first_page);
    }
    Ok(())
}

fn send(
    client: &Client,
    planned: &mut [(CommitPlan, &mut WriteBuffer)],
    lease: Option<&Lease>,
) -> Result<(Version, Option<Snapshot>)> {
    let bytes: usize =
        planned.iter().map(|(plan, _)| plan.written.len() * client.page_size()).sum();
    // Each buffer is within the limit, but their sum may not be.
    let limit = client.info().max_commit_bytes;
    if bytes as u64 > limit {
        return Err(Error::TooLarge(limit));
    }
    // A commit held in memory can be sent again if its reply is lost. A stream can't.
    let mut stream = if bytes <= MAX_MEMORY_BYTES { None } else { Some(client.commit_stream()?) };
    let mut commit = Commit::new();
    for (plan, buffer) in planned {
        let table = buffer.view.table().clone();
        commit.if_table_version(table.id, table.version);
        if plan.kept_pages < table.page_count {
            commit.resize(table.id, plan.kept_pages);
        }
        if plan.page_count > plan.kept_pages {
            commit.resize(table.id, plan.page_count);
        }
        for &page in &plan.written {
            match &mut stream {
                Some(stream) => stream.write(table.id, page, buffer.page(page)?)?,
                None => _ = commit.write(table.id, page, buffer.page(page)?),
            }
        }
    }
    Ok(match (stream, lease) {
        (Some(stream), _) => (stream.finish(commit)?, None),
        (None, Some(lease)) => client.commit_releasing(commit, lease)?,
        (None, None) => (client.commit(commit)?, None),
    })
}
