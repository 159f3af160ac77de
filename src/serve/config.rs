//! Makes every `serve` flag an `EEVA_*` variable and a key in a TOML file too.
//!
//! A key becomes its flag's default, so clap does the parsing and gives the order of precedence.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, anyhow, bail};
use clap::{Arg, ArgAction, Command};
use toml::{Spanned, Value};

pub fn with_variables(serve: Command) -> Command {
    serve.mut_args(|flag| {
        let name = flag.get_long().unwrap_or_default().replace('-', "_").to_uppercase();
        flag.env(format!("EEVA_{name}"))
    })
}

/// Refuses a misspelt variable, which could leave the server without its tokens or its remote.
/// Other `EEVA_*` names are left alone, since clients and Kubernetes set some.
pub fn check_variables(serve: &Command) -> anyhow::Result<()> {
    let known = Vec::from_iter(serve.get_arguments().filter_map(|flag| flag.get_env()?.to_str()));
    let letters = |name: &str| name.to_uppercase().replace(['_', '-'], "");
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("EEVA_") && !known.contains(&name.as_str())) {
        let is_near = |known: &&&str| strsim::osa_distance(&letters(known), &letters(&name)) <= 1;
        if let Some(meant) = known.iter().find(is_near) {
            bail!("unknown variable {name}; did you mean {meant}?");
        }
    }
    Ok(())
}

pub fn with_file(serve: Command, path: &Path) -> anyhow::Result<Command> {
    let text = eeva_input::read_text(path).map_err(anyhow::Error::from);
    let applied = text.and_then(|text| with_text(serve, &text));
    applied.with_context(|| format!("cannot use {}", path.display()))
}

fn with_text(mut serve: Command, text: &str) -> anyhow::Result<Command> {
    let line_at =
        |offset: usize| 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(text).map_err(|error| {
        anyhow!("line {}: {}", line_at(error.span().map_or(0, |span| span.start)), error.message())
    })?;
    let mut entries: Vec<_> = table.into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut seen = Vec::new();
    for (key, value) in entries {
        let line = line_at(key.span().start);
        let flag =
            find_flag(&serve, key.get_ref(), &value).with_context(|| format!("line {line}"))?;
        let default = parse_value(flag, value).with_context(|| format!("line {line}: {key}"))?;
        let id = flag.get_id().clone();
        if seen.contains(&id) {
            bail!("line {line}: {key} is set twice");
        }
        serve = serve.mut_arg(&id, |flag| flag.default_value(default));
        seen.push(id);
    }
    Ok(serve)
}

fn find_flag<'a>(serve: &'a Command, key: &str, value: &Value) -> anyhow::Result<&'a Arg> {
    let wanted = key.trim().to_lowercase().replace('_', "-");
    let flags = serve.get_arguments().filter_map(|flag| Some((flag.get_long()?, flag)));
    let flags = flags.filter(|(name, _)| *name != "config");
    let similarity = |name: &str| {
        strsim::normalized_damerau_levenshtein(name, &wanted) + strsim::jaro_winkler(name, &wanted)
    };
    match flags.max_by(|a, b| similarity(a.0).total_cmp(&similarity(b.0))) {
        _ if value.is_table() => bail!("there are no sections; remove [{key}] and keep its keys"),
        Some((name, flag)) if name == wanted => Ok(flag),
        // Suggest the spelling that the user prefers.
        Some((name, _)) if key.contains('_') => {
            bail!("unknown key {key:?}; did you mean {:?}?", name.replace('-', "_"))
        }
        nearest => {
            bail!("unknown key {key:?}; did you mean {:?}?", nearest.map_or("", |(name, _)| name))
        }
    }
}

/// Returns the value as it would be typed after the flag, once the flag has accepted it.
fn parse_value(flag: &Arg, value: Value) -> anyhow::Result<String> {
    let text = match value {
        Value::String(text) => text,
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Boolean(switch) => switch.to_string(),
        Value::Array(values) if matches!(flag.get_action(), ArgAction::Append) => {
            let values = values.into_iter().map(|value| parse_value(flag, value));
            values.collect::<anyhow::Result<Vec<_>>>()?.join(",")
        }
        other => bail!("expected a string, a number or a boolean, not this {}", other.type_str()),
    };
    let probe = Arg::new("value").long("value").value_parser(flag.get_value_parser().clone());
    let probe = Command::new("probe").no_binary_name(true).arg(probe.ignore_case(true));
    match probe.try_get_matches_from([format!("--value={text}")]) {
        Ok(_) => Ok(text),
        Err(error) => match std::error::Error::source(&error) {
            Some(cause) => bail!("{text:?} is not valid: {cause}"),
            None => bail!("{text:?} is not valid; see `eeva serve --help`"),
        },
    }
}
