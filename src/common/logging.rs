//! Logs on stderr.

use std::{
    io::{self, IsTerminal, Write},
    sync::OnceLock,
};

use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Prints why the command failed, in a form that a reader of JSON logs can parse too.
pub fn report_failure(message: &str) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{message}"),
        _ => drop(writeln!(io::stderr(), "error: {message}")),
    }
}

pub fn start(format: LogFormat, level: Level) {
    FORMAT.get_or_init(|| format);
    // At their finer levels, the HTTP libraries may log headers, and so tokens.
    let filter = Targets::new()
        .with_target("eeva", level)
        // It warns of each optional request that a volume leaves to the kernel.
        .with_target("fuser", Level::ERROR)
        .with_default(level.min(Level::WARN));
    let layer = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(layer).with(filter).init();
}

/// Logs only warnings, such as the notice that a request to S3 is being retried.
pub fn start_for_warnings() {
    start(LogFormat::Text, tracing::Level::WARN);
}
