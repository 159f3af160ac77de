//! The layout that a header names.

use strsim::osa_distance;

use super::{
    Format,
    columns::{Role, find, letters},
    fields::{self, BLANKS},
    layout::{Layout, Shape},
};

/// The layout that a line names, or why a line that looks like a header will not do.
pub(super) fn layout(line: &[u8]) -> Option<Result<Layout, String>> {
    fields::splits(fields::uncommented(line)).find_map(|(delimiter, names)| {
        // A row may hold a word like "block" as its key or table.
        if names.iter().any(|name| fields::is_number(name)) && known_names(&names) < 2 {
            return None;
        }
        let layout = layout_of(&names, delimiter).transpose()?;
        // Any sentence with the word "page" in it would pass.
        let is_prose = delimiter == BLANKS && names.len() > 1 && known_names(&names) < 2;
        (!is_prose).then_some(layout)
    })
}

pub(super) fn known_names(fields: &[&[u8]]) -> usize {
    let roles = || Role::ALL.into_iter().flat_map(Role::names);
    let known = || roles().chain(["start", "count", "pgid", "reqinfo"]);
    let words = fields.iter().map(|field| letters(field));
    words.filter(|word| known().any(|name| name == word)).count()
}

/// `None` if no column says which page is meant.
pub(super) fn layout_of(header: &[&[u8]], delimiter: u8) -> Result<Option<Layout>, String> {
    let names: Vec<String> = header.iter().map(|name| letters(name)).collect();
    let layout = |format, shape| Layout { format, delimiter, width: names.len(), shape };
    if let Some(column) = find(&names, ["reqinfo"])? {
        return Ok(Some(layout(Format::Authors, Shape::Tuple(column))));
    }
    let column_of =
        |role: Role| Ok::<_, String>(find(&names, role.names())?.map(|column| (role, column)));
    let runs = find(&names, ["start"])?.zip(find(&names, ["count"])?);
    let mut roles = match (column_of(Role::Page)?, runs) {
        (Some(page), _) => vec![page],
        (None, Some((start, count))) => {
            return Ok(Some(layout(Format::Arc, Shape::Runs { start, count })));
        }
        (None, None) => match (column_of(Role::Offset)?, column_of(Role::Key)?) {
            // Offsets within objects: each object is a table.
            (Some(offset), Some((_, object))) => vec![offset, (Role::Table, object)],
            (Some(only), None) | (None, Some(only)) => vec![only],
            (None, None) => return Ok(None),
        },
    };
    if roles[0].0 == Role::Offset {
        roles.extend(column_of(Role::Size)?);
    }
    roles.extend(column_of(Role::Op)?);
    roles.extend(table_columns(&names)?.into_iter().map(|column| (Role::Table, column)));
    refuse_misspellings(&names, &roles)?;
    let is_list =
        roles[0].0 != Role::Offset && names.iter().filter(|name| !name.is_empty()).count() == 1;
    Ok(Some(layout(if is_list { Format::Pages } else { Format::Csv }, Shape::Roles(roles))))
}

/// The columns that name the table. A disk's number is unique only together with its host.
fn table_columns(names: &[String]) -> Result<Vec<usize>, String> {
    let Some(table) = find(names, Role::Table.names())? else { return Ok(Vec::new()) };
    Ok(match find(names, ["hostname", "host"])? {
        Some(host) if !names[table].starts_with("table") => vec![host, table],
        _ => vec![table],
    })
}

/// Ignoring `tabel` would merge all tables into one.
fn refuse_misspellings(names: &[String], roles: &[(Role, usize)]) -> Result<(), String> {
    let is_missing = |role: &Role| roles.iter().all(|(found, _)| found != role);
    for role in [Role::Op, Role::Table].into_iter().filter(is_missing) {
        let resembles = |name: &&String| match role {
            Role::Op => *name == "po" || name.starts_with("op"),
            _ => *name == "tbl" || name.starts_with("tab") || osa_distance(name, "table") == 1,
        };
        if let Some(name) = names.iter().find(resembles) {
            return Err(format!(
                "no column is named {role}; rename {name:?}, or say which is which with --columns"
            ));
        }
    }
    Ok(())
}

/// The columns that have a name and no role.
pub(super) fn ignored(line: &[u8], layout: &Layout) -> Vec<String> {
    let Shape::Roles(roles) = &layout.shape else { return Vec::new() };
    let names = fields::split(fields::uncommented(line), layout.delimiter).unwrap_or_default();
    let has_role = |column: usize| roles.iter().any(|&(_, used)| used == column);
    let names = names.into_iter().enumerate();
    let unused = names.filter(|&(column, name)| !name.is_empty() && !has_role(column));
    unused.map(|(_, name)| String::from_utf8_lossy(name).into_owned()).collect()
}
