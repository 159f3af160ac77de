//! What the subcommands share.

use eeva_client::{Client, Options};
use eeva_tpcc::Progress;

use crate::{connect::with_advice, output};

pub async fn connect(options: Options) -> anyhow::Result<Client> {
    Client::connect(options).await.map_err(with_advice)
}

/// Shows a bar for as long as `job` runs.
pub async fn with_progress<T>(job: impl AsyncFnOnce(Progress<'_>) -> T) -> T {
    job(&output::fraction_progress()).await
}
