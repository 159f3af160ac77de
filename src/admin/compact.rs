//! `eeva compact`.

use anyhow::Context;
use eeva_client::Compaction;

use crate::common::{
    connection::ClientFlags,
    output::{self, counted, format_size},
};

/// Running transactions always pin a few pages, so less than this is not reported.
const MIN_REPORTED_BYTES: u64 = 4 << 20;

pub fn run(args: ClientFlags) -> anyhow::Result<()> {
    let client = args.connection.writer()?;
    let show = output::byte_callback();
    let bytes = |pages: u64| pages.saturating_mul(client.page_size() as u64);
    let done = client.compact(move |done| show(bytes(done.moved_pages), bytes(done.total_pages)));
    output::report(args.json, &done.context("cannot compact")?, |done| {
        let Compaction {
            moved_pages, bytes_before, bytes_after, held_pages, damaged_pages, ..
        } = *done;
        let before = format_size(bytes_before);
        let after = format_size(bytes_after);
        let moved = counted(moved_pages, "page");
        let mut text = format!("compacted from {before} to {after}, moving {moved}");
        if bytes(held_pages) >= MIN_REPORTED_BYTES {
            text += &format!(
                "\nopen snapshots keep {} in place, which may hold more back; run it again once they have ended",
                format_size(bytes(held_pages))
            );
        }
        if damaged_pages > 0 {
            let pages = counted(damaged_pages, "damaged page");
            text += &format!(
                "\n{pages} could not be moved, which may hold more back; see `eeva check`"
            );
        }
        text
    })
}
