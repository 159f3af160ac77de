//! `eeva export`.

use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use eeva_client::{
    blocking::Client,
    transfer::{Export, TransferError},
};

use super::Listing;
use crate::common::{
    connection::{ClientFlags, flush_blocking, if_no_table, named_snapshot},
    interrupt::Interrupt,
    output,
    output_file::{self, ReplaceFlag},
};

#[derive(clap::Args)]
pub struct Args {
    /// The file to create, or - for stdout
    file: PathBuf,
    /// The table's name
    #[arg(long, value_name = "NAME")]
    table: String,
    /// Copy the table as this named snapshot has it
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    #[command(flatten)]
    replace: ReplaceFlag,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Args {
    fn failure(&self) -> String {
        format!("cannot export to {}", self.file.display())
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let to_stdout = output_file::is_stdout(&args.file);
    ensure!(!(to_stdout && args.flags.json), "the pages and --json can't both go to stdout");
    ensure!(
        !(to_stdout && io::stdout().is_terminal()),
        "pages are not for a terminal; name a file or redirect stdout"
    );
    if to_stdout {
        // This link leads to the file that a shell's `>` opened.
        eeva_files::check_name(Path::new("/dev/stdout")).with_context(|| args.failure())?;
    }
    let client = args.flags.connection.reader()?;
    let outcome = export(&args, &client, to_stdout);
    flush_blocking(&client);
    outcome
}

fn export(args: &Args, client: &Client, to_stdout: bool) -> anyhow::Result<()> {
    let export = match &args.snapshot {
        None => Export::open(client, &args.table),
        Some(name) => {
            // Bring a replica up to date first, or the name might mean an older snapshot.
            drop(client.lasting_snapshot()?);
            Export::open_in(named_snapshot(client, name)?, &args.table)
        }
    };
    let export = export.map_err(|error| if_no_table(error, args.snapshot.as_deref()))?;
    let listing = Listing::new(export.table().clone(), client);
    let bar = output::byte_progress(Some(listing.bytes));
    let progress = move |bytes| bar.set_position(bytes);
    if to_stdout {
        return match export.to_writer(io::stdout().lock(), progress) {
            Err(TransferError::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.map_err(explain).context("cannot export to stdout"),
        };
    }
    Interrupt::watch(|interrupt| {
        let interrupt = interrupt.clone();
        export
            .cancel_if(move || interrupt.is_set())
            .to_output(&args.replace.output(&args.file), progress)
            .map_err(explain)
            .with_context(|| args.failure())
    })?;
    output::report(args.flags.json, &listing, |listing| format!("exported {listing}"))
}

fn explain(error: TransferError) -> anyhow::Error {
    match error {
        TransferError::Client(eeva_client::Error::SnapshotExpired(_)) => anyhow::anyhow!(
            "its snapshot has ended, since it was dropped or the server restarted, was replaced or ran \
             out of space; run it again"
        ),
        TransferError::Io(error) => output_file::with_advice(error),
        other => other.into(),
    }
}
