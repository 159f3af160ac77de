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
    transfer::{Import, SparseRead, TransferError},
};

use super::{listing::Listing, sqlite_source::SqliteSource};
use crate::common::{connection::ClientFlags, interrupt::Interrupt, output};

#[derive(clap::Args)]
pub struct Args {
    /// The file to read, or - for stdin
    file: PathBuf,
    /// The table's name
    #[arg(long, value_name = "NAME")]
    table: String,
    /// Fill a partial last page with zeros, instead of keeping the exact length
    #[arg(long)]
    pad: bool,
    /// If a table has the name, replace its contents. It keeps its id and its connections
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

pub fn run(args: Args, interrupt: &Interrupt) -> anyhow::Result<()> {
    let failed = || format!("cannot import {}", args.file.display());
    let (input, length) = open(&args.file).with_context(failed)?;
    let input = Source::new(input, &args.file, interrupt).with_context(failed)?;
    let client = args.flags.connection.writer()?;
    let bar = output::byte_progress(length);
    let import = Import::new(&client, &args.table).pad(args.pad).replace(args.replace);
    let table = import.run_sparse(input, move |bytes| bar.set_position(bytes));
    let listing = Listing::new(table.map_err(with_advice).with_context(failed)?, &client, None);
    output::report(args.flags.json, &listing, |listing| format!("imported {listing}"))
}

/// Also returns the input's length, if that is known beforehand.
fn open(path: &Path) -> io::Result<(File, Option<u64>)> {
    let mut file = if path == Path::new("-") {
        File::from(io::stdin().as_fd().try_clone_to_owned()?)
    } else {
        File::open(path)?
    };
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    let start = if metadata.is_file() { file.stream_position().ok() } else { None };
    Ok((file, start.map(|start| metadata.len().saturating_sub(start))))
}

/// The input. If it is a SQLite database that changed during the import, reading its end fails.
struct Source {
    input: Box<dyn Read>,
    /// Shares its position with `input`.
    file: File,
    database: Option<SqliteSource>,
}

impl Source {
    fn new(file: File, path: &Path, interrupt: &Interrupt) -> anyhow::Result<Self> {
        // This link leads to the file that a shell's `<` opened.
        let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
        // The server's own data file would grow as fast as it is read, and no copy of a running
        // store's file is consistent.
        anyhow::ensure!(
            !eeva_files::is_store_file(path),
            "it is a file of a store; to copy a store, use `eeva backup` and `eeva restore`"
        );
        let database = SqliteSource::open(path)?;
        Ok(Self { input: Box::new(interrupt.reader(file.try_clone()?)), file, database })
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        if len == 0
            && let Some(database) = &self.database
        {
            database.check_unchanged().map_err(io::Error::other)?;
        }
        Ok(len)
    }
}

impl SparseRead for Source {
    fn skip_hole(&mut self, block_bytes: u64) -> io::Result<u64> {
        self.file.skip_hole(block_bytes)
    }
}

fn with_advice(error: TransferError) -> anyhow::Error {
    match error {
        TransferError::Client(Error::AlreadyExists(_)) => {
            anyhow!("{error}; choose another name, or add --replace")
        }
        TransferError::Interrupted
        | TransferError::Client(Error::OutcomeUnknown(_) | Error::Unavailable(_)) => {
            anyhow!("{error}; unless `eeva tables` lists the table as imported, import it again")
        }
        other => other.into(),
    }
}
