//! The least that any TCP page server must do, as a ceiling for eeva's speed. It has no gRPC, pool,
//! map or checksum, and its commits go to a log and nowhere else.
//!
//! `bare serve WORK FILE` prints its address. `bare load WORK ADDRESS SECONDS` prints a line to
//! standard error when it starts to measure, and then its report. `WORK` is `hit`, `miss` or `commit`.
//! `FILE` has 1 GiB, all written, and commits overwrite it.

mod client;
mod server;

use std::{io, net::TcpListener, time::Duration};

use anyhow::bail;
use memmap2::{Advice, MmapMut};

const PAGE_BYTES: usize = 8192;
const COMMITTERS: usize = 32;

type Page = [u8; PAGE_BYTES];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    Hit,
    Miss,
    Commit,
}

impl Work {
    fn named(name: &str) -> anyhow::Result<Self> {
        Ok(match name {
            "hit" => Self::Hit,
            "miss" => Self::Miss,
            "commit" => Self::Commit,
            _ => bail!("the work is hit, miss or commit, and not {name}"),
        })
    }
}

/// Aligned memory, which the kernel copies fastest. It is never freed, since a ring may still be using
/// it when a server returns.
fn frames(count: usize) -> io::Result<&'static mut [Page]> {
    let memory = Box::leak(Box::new(MmapMut::map_anon(count * PAGE_BYTES)?));
    let _ = memory.advise(Advice::HugePage);
    memory.fill(1);
    Ok(memory.as_chunks_mut().0)
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["serve", work, file] => {
            let work = Work::named(work)?;
            let listener = TcpListener::bind("127.0.0.1:0")?;
            println!("{}", listener.local_addr()?);
            Ok(server::serve(work, &listener, file)?)
        }
        ["load", work, address, seconds] => {
            let duration = Duration::try_from_secs_f64(seconds.parse()?)?;
            let rate = client::pages_per_second(Work::named(work)?, address.parse()?, duration)?;
            println!("{}", serde_json::json!({ "pages_per_second": rate }));
            Ok(())
        }
        _ => bail!("usage: bare serve WORK FILE, or bare load WORK ADDRESS SECONDS"),
    }
}
