//! `eeva compact`.

use anyhow::Context;
use eeva_client::Compaction;

use crate::{connect::Connection, output, units::format_size};

/// Running transactions always keep a little.
const WORTH_MENTIONING_BYTES: u64 = 4 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let client = args.connection.writer()?;
    let show = output::following(output::byte_progress(Some(0)));
    let bytes = |pages: u64| pages.saturating_mul(client.page_size() as u64);
    let done = client.compact(move |done| show(bytes(done.moved_pages), bytes(done.total_pages)));
    output::report(args.json, &done.context("cannot compact")?, |done| {
        let Compaction {
            moved_pages, bytes_before, bytes_after, held_pages, damaged_pages, ..
        } = *done;
        let (before, after) = (format_size(bytes_before), format_size(bytes_after));
        let mut text = format!(
            "compacted from {before} to {after}, moving {}",
            output::counted(moved_pages, "page")
        );
        if bytes(held_pages) >= WORTH_MENTIONING_BYTES {
            text += &format!(
                "\nopen snapshots keep {} in place, which may hold more back; run it again once they have ended",
                format_size(bytes(held_pages))
            );
        }
        if damaged_pages > 0 {
            let pages = output::counted(damaged_pages, "damaged page");
            text += &format!(
                "\n{pages} could not be moved, which may hold more back; see `eeva check`"
            );
        }
        text
    })
}
