//! What the subcommands share.

use eeva_client::Client;
use eeva_tpcc::Progress;

use crate::{
    connect::{Connection, with_advice},
    output,
};

pub async fn connect(connection: &Connection) -> anyhow::Result<Client> {
    Client::connect(connection.options()?).await.map_err(with_advice)
}

/// Shows a bar for as long as `job` runs.
pub async fn with_progress<T>(job: impl AsyncFnOnce(Progress<'_>) -> T) -> T {
    job(&output::fraction_progress()).await
}
