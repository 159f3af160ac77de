//! `eeva export`.

use std::{
    fs::File,
    io::{self, IsTerminal, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use eeva_client::{
    blocking::Client,
    transfer::{Export, TransferError},
};

use super::{
    listing::Listing,
    source::{At, SourceFlags, find_table},
};
use crate::common::{
    connection::{ClientFlags, flush_blocking},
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
    #[command(flatten)]
    source: SourceFlags,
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
    if args.source.is_named_snapshot() {
        // Bring a replica up to date first, or the name might mean an older snapshot.
        drop(client.lasting_snapshot()?);
    }
    let snapshot = match args.source.open(client).with_context(|| args.failure())? {
        Some(snapshot) => snapshot,
        None => client.lasting_snapshot()?,
    };
    let at = At::of(&snapshot);
    let table = find_table(client, &snapshot, &args.table);
    let table = table.map_err(|error| args.source.if_no_table(error, at.as_ref()))?;
    let listing = Listing::new(table, client, Some(&snapshot)).at(at.as_ref());
    ensure!(
        listing.files.is_none(),
        "{:?} is a volume; `eeva mount --read-only` shows its files, and `eeva backup` copies it",
        args.table
    );
    let export = Export::open_in(snapshot, &listing.table.name)?;
    if to_stdout && at.is_some() {
        // Stdout is taken, and a closed stderr is no reason to fail.
        let _ = writeln!(io::stderr(), "exporting {listing}");
    }
    let bar = output::byte_progress(Some(listing.bytes));
    let progress = move |bytes| bar.set_position(bytes);
    if to_stdout {
        let stdout =
            io::stdout().as_fd().try_clone_to_owned().context("cannot export to stdout")?;
        return match export.to_open_file(&File::from(stdout), progress) {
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
