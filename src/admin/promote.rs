//! `eeva promote`.

use anyhow::{Context, anyhow, ensure};
use eeva_client::{Error, Promotion, blocking::Client};

use crate::common::{
    connection::{ClientFlags, with_advice},
    output,
};

pub fn run(args: ClientFlags) -> anyhow::Result<()> {
    let options = args.connection.options()?.prefer_replicas(true);
    let has_choice = options.check_one_address().is_err();
    let client = Client::connect(options).map_err(with_advice)?;
    ensure!(
        !has_choice || client.info().replica.is_some(),
        "none of these servers is a healthy replica; name one alone to promote it anyway"
    );
    let promoted = client.promote().map_err(|error| match error {
        Error::OutcomeUnknown(cause) => anyhow!(
            "{cause}; a promotion that has fenced the old writer goes on, so see `eeva stats` on that \
             server before you try again"
        ),
        other => other.into(),
    });
    output::report(args.json, &promoted.context("cannot promote")?, text)
}

fn text(promotion: &Promotion) -> String {
    let Promotion { server, epoch, version, was_writer, may_have_lost_commits, .. } = promotion;
    if *was_writer {
        return format!("{server} is the writer already");
    }
    let mut text = format!("{server} is now the writer, in epoch {epoch} at version {version}");
    if *may_have_lost_commits {
        text += "\nthe old writer had --remote-lag and did not hand over, so its newest commits may be lost";
    }
    text
}
