//! `eeva promote`.

use anyhow::{Context, ensure};
use eeva_client::{Promotion, blocking::Client};

use crate::{
    connect::{Connection, with_advice},
    output,
};

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let options = args.connection.options()?.prefer_replicas(true);
    let has_choice = options.check_one_address().is_err();
    let client = Client::connect(options).map_err(with_advice)?;
    ensure!(
        !has_choice || client.info().replica.is_some(),
        "none of these servers is a healthy replica; name one alone to promote it anyway"
    );
    output::report(args.json, &client.promote().context("cannot promote")?, text)
}

fn text(
    Promotion { server, epoch, version, was_writer, may_have_lost_commits, .. }: &Promotion,
) -> String {
    if *was_writer {
        return format!("{server} is the writer already");
    }
    let mut text = format!("{server} is now the writer, in epoch {epoch} at version {version}");
    if *may_have_lost_commits {
        text += "\nthe old writer had --remote-lag and did not hand over, so its newest commits may be lost";
    }
    text
}
