//! `eeva import`.

use std::{
    fs::File,
    io::{self, Read, Seek},
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use eeva_client::{
    Error,
    transfer::{Import, TransferError},
};

use super::sqlite_files;
use crate::{connect::Connection, interrupt::Interrupt, output, tables::Listing};

#[derive(clap::Args)]
pub struct Args {
    /// The file to read, or - for stdin
    file: PathBuf,
    /// The new table's name
    #[arg(long, value_name = "NAME")]
    table: String,
    /// Fill a partial last page with zeros, instead of refusing the file
    #[arg(long)]
    pad: bool,
    /// Report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let failed = || format!("cannot import {}", args.file.display());
    let (input, length) = open(&args.file).with_context(failed)?;
    let input = Source::new(input, &args.file, interrupt).with_context(failed)?;
    let client = args.connection.writer()?;
    let bar = output::byte_progress(length);
    let import = Import::new(&client, &args.table).pad(args.pad).expected_bytes(length);
    let table = import.run(input, move |bytes| bar.set_position(bytes));
    let listing = Listing::new(table.map_err(with_advice).with_context(failed)?, &client);
    output::report(args.json, &listing, |listing| format!("imported {listing}"))
}

/// Also gives the length, where it can be known beforehand.
fn open(path: &Path) -> io::Result<(File, Option<u64>)> {
    let mut file = match path == Path::new("-") {
        true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
        false => File::open(path)?,
    };
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    let start = file.stream_position().ok().filter(|_| metadata.is_file());
    Ok((file, start.map(|start| metadata.len().saturating_sub(start))))
}

/// An input whose end is an error if it is a SQLite database that was written to meanwhile.
struct Source {
    input: Box<dyn Read>,
    database: Option<sqlite_files::Database>,
}

impl Source {
    fn new(file: File, path: &Path, interrupt: &Interrupt) -> anyhow::Result<Self> {
        // This link leads to the file that a shell's `<` opened.
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        // The server's own would grow as fast as it is read, and no copy of a live one is whole.
        anyhow::ensure!(
            !eeva_files::is_store_file(path),
            "it is a file of a store; to copy a store, use `eeva backup` and `eeva restore`"
        );
        let database = sqlite_files::Database::at(path)?;
        Ok(Self { input: Box::new(interrupt.reader(file)), database })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        if let Some(database) = self.database.as_ref().filter(|_| len == 0) {
            database.check_unchanged().map_err(io::Error::other)?;
        }
        Ok(len)
    }
}

fn with_advice(error: TransferError) -> anyhow::Error {
    match error {
        TransferError::PartialPage { .. } => anyhow!("{error}; --pad fills the last with zeros"),
        TransferError::Client(Error::AlreadyExists(_)) => anyhow!("{error}; choose another name"),
        TransferError::Interrupted
        | TransferError::Client(Error::OutcomeUnknown(_) | Error::Unavailable(_)) => {
            anyhow!("{error}; unless `eeva tables` lists the table, import it again")
        }
        other => other.into(),
    }
}
