//! `eeva compact`.

use anyhow::Context;
use eeva_client::Compaction;

use crate::{connect::Connection, output, units::format_size};

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (client, bar) = (args.connection.blocking()?, output::byte_progress(Some(0)));
    let bytes = |pages: u64| pages.saturating_mul(client.page_size() as u64);
    let done = client.compact(move |done| {
        bar.set_length(bytes(done.total_pages));
        bar.set_position(bytes(done.moved_pages));
    });
    output::report(args.json, &done.context("cannot compact")?, |done| {
        let Compaction { moved_pages, bytes_before, bytes_after, held_pages, .. } = *done;
        let (before, after) = (format_size(bytes_before), format_size(bytes_after));
        let mut text = format!(
            "compacted from {before} to {after}, moving {}",
            output::counted(moved_pages, "page")
        );
        if held_pages > 0 {
            text += &format!(
                "\nopen snapshots keep {} in place, which may hold more back; run it again once they have ended",
                format_size(bytes(held_pages))
            );
        }
        text
    })
}
