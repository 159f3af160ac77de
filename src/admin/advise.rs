//! `eeva advise`.

use std::io::{self, Write};

use eeva_client::Prediction;

use crate::common::{
    connection::Connection,
    output::{self, format_size},
};

/// The pool sizes that are predicted, from a quarter of the pool to four times the pool.
const SIZES: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    /// Report as JSON: a list that is empty until there has been enough traffic
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let advice = args.connection.reader()?.advise()?;
    report(args.json, &advice.predictions, &advice.sentence)
}

/// With `json`, the sentence goes to stderr.
pub fn report(json: bool, predictions: &[Prediction], sentence: &str) -> anyhow::Result<()> {
    let sentence = output::escape(sentence);
    if json {
        let _ = writeln!(io::stderr(), "{sentence}");
        return output::print_json(&predictions);
    }
    if !predictions.is_empty() {
        output::print(&format!("{}\n", table(predictions)))?;
    }
    output::print(&sentence)
}

fn table(predictions: &[Prediction]) -> String {
    let row = |name: &str, sizes: &[Prediction], cell: fn(&Prediction) -> String| {
        let mut cells = [name.to_owned()].into_iter().chain(sizes.iter().map(cell));
        std::array::from_fn::<_, { SIZES + 1 }, _>(|_| cells.next().unwrap_or_default())
    };
    let header = row("miss ratio", predictions, |size| format_size(size.pool_bytes));
    let rows = predictions.chunk_by(|a, b| a.policy == b.policy).map(|sizes| {
        row(&sizes[0].policy, sizes, |size| {
            format!("{}{:.1}%", if size.is_current { "now " } else { "" }, 100.0 * size.miss_ratio)
        })
    });
    output::table(header.each_ref().map(String::as_str), 1, rows)
}
