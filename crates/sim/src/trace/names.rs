//! Numbers for the tables and keys that a trace calls by name.

use eeva_policy::TableId;
use foldhash::HashMap;

use super::fields;

/// Where the pages of text keys begin: far from the numbers that people and programs favour.
const FIRST_TEXT_PAGE: u64 = 0x9e37_79b9_0000_0000;

/// Numbers the tables in the order of first use, so that what they are called changes no result.
#[derive(Default)]
pub(super) struct Tables {
    by_spelling: HashMap<Vec<u8>, TableId>,
    by_name: HashMap<Vec<Vec<u8>>, TableId>,
    spelling: Vec<u8>,
}

impl Tables {
    pub(super) fn id(&mut self, parts: &[&[u8]]) -> Result<TableId, String> {
        self.spelling.clear();
        for part in parts {
            self.spelling.extend_from_slice(part);
            self.spelling.push(b'\n');
        }
        if let Some(&id) = self.by_spelling.get(&self.spelling) {
            return Ok(id);
        }
        let name = parts.iter().map(|part| plain_name(part)).collect::<Result<_, _>>()?;
        let next = TableId(self.by_name.len() as u32);
        let id = *self.by_name.entry(name).or_insert(next);
        self.by_spelling.insert(self.spelling.clone(), id);
        Ok(id)
    }
}

fn plain_name(spelling: &[u8]) -> Result<Vec<u8>, String> {
    Ok(match (fields::whole_number(spelling), str::from_utf8(spelling)) {
        (_, Ok("")) => return Err("the table is missing".to_owned()),
        (Some(number), _) => number.to_string().into_bytes(),
        (None, Ok(name)) => name.to_lowercase().into_bytes(),
        (None, Err(_)) => spelling.to_ascii_lowercase(),
    })
}

/// A key in plain digits is that page. Any other is compared byte for byte, since keys are often
/// hashes in which case and leading zeros count.
#[derive(Default)]
pub(super) struct Keys(HashMap<Vec<u8>, u64>);

impl Keys {
    pub(super) fn page(&mut self, key: &[u8]) -> u64 {
        let is_padded = matches!(key, [b'0', b'0'..=b'9', ..] | [b'+', ..]);
        let number = if is_padded { None } else { fields::whole_number(key) };
        if let Some(page) = number.or_else(|| self.0.get(key).copied()) {
            return page;
        }
        let page = FIRST_TEXT_PAGE + self.0.len() as u64;
        self.0.insert(key.to_vec(), page);
        page
    }
}
