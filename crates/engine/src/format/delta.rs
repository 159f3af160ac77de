//! A page in the WAL: whole, or as a delta, which is the 8-byte words that differ from a *base* image.

use bytes::{Buf, BufMut, Bytes};
use eeva_pool::Slot;

use super::change::local_slot;
use crate::{Result, error::damaged};

const WHOLE: u8 = 0;
const FROM_ZEROS: u8 = 1;
const FROM_SLOT: u8 = 2;
/// Goes before a whole page, in a record that has deltas too.
pub(crate) const WHOLE_TAG: Bytes = Bytes::from_static(&[WHOLE]);

const WORD_BYTES: usize = 8;
/// If a page differs at all of this many evenly spread words, it is logged whole without comparing more.
const PROBES: usize = 8;

#[derive(Clone, Copy)]
pub(crate) enum LoggedPage<'a> {
    /// The page's bytes.
    Whole(&'a [u8]),
    /// Without a base, the delta applies to a page of zeros.
    Delta { base: Option<Slot>, runs: &'a [u8] },
}

/// The delta from `old` (the image in `base`, or zeros) to `new`, if it saves a quarter of the page.
pub(crate) fn encode(base: Option<Slot>, old: &[u8], new: &[u8]) -> Option<Bytes> {
    let old_words = old.as_chunks::<WORD_BYTES>().0;
    let words = new.as_chunks::<WORD_BYTES>().0;
    let differs = |index: &usize| old_words[*index] != words[*index];
    let stride = words.len() / PROBES;
    if (stride / 2..words.len()).step_by(stride).filter(differs).count() == PROBES {
        return None;
    }
    let mut out = Vec::with_capacity(256);
    match base {
        Some(slot) => {
            out.put_u8(FROM_SLOT);
            out.put_u64_le(slot.0);
        }
        None => out.put_u8(FROM_ZEROS),
    }
    let mut end = 0;
    while let Some(start) = (end..words.len()).find(differs) {
        end = (start..words.len()).find(|index| !differs(index)).unwrap_or(words.len());
        out.put_u16_le((end - start) as u16);
        out.put_u16_le(start as u16);
        out.put_slice(words[start..end].as_flattened());
    }
    out.put_u16_le(0);
    (out.len() <= new.len() / 4 * 3).then(|| out.into())
}

/// Takes the next page off the pages of a record that has deltas.
pub(crate) fn decode<'a>(input: &mut &'a [u8], page_size: usize) -> Result<LoggedPage<'a>> {
    let base = match input.try_get_u8()? {
        WHOLE => return decode_whole(input, page_size),
        FROM_ZEROS => None,
        FROM_SLOT => Some(local_slot(input.try_get_u64_le()?)?),
        tag => return damaged(format!("a page in the log has the unknown tag {tag}")),
    };
    let all = *input;
    while let Some((offset, bytes)) = next_run(input)? {
        if offset + bytes.len() > page_size {
            return damaged("a delta in the log is longer than its page");
        }
    }
    Ok(LoggedPage::Delta { base, runs: &all[..all.len() - input.len()] })
}

pub(crate) fn decode_whole<'a>(input: &mut &'a [u8], page_size: usize) -> Result<LoggedPage<'a>> {
    let page = input.split_off(..page_size).map(LoggedPage::Whole);
    page.map_or_else(|| damaged("a record in the log lacks a page"), Ok)
}

/// `runs` must have been [decoded](decode) for a page of this size.
pub(crate) fn apply(mut runs: &[u8], page: &mut [u8]) {
    while let Ok(Some((offset, bytes))) = next_run(&mut runs) {
        page[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn next_run<'a>(input: &mut &'a [u8]) -> Result<Option<(usize, &'a [u8])>> {
    let len = usize::from(input.try_get_u16_le()?) * WORD_BYTES;
    if len == 0 {
        return Ok(None);
    }
    let offset = usize::from(input.try_get_u16_le()?) * WORD_BYTES;
    match input.split_off(..len) {
        Some(bytes) => Ok(Some((offset, bytes))),
        None => damaged("a delta in the log is cut short"),
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngCore, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_delta_gives_the_new_page_back_and_is_about_as_long_as_the_edits() {
        let mut rng = SmallRng::seed_from_u64(0);
        for round in 0..500 {
            let size = [4096, 8192, 65_536][round % 3];
            let mut old = vec![0; size];
            rng.fill_bytes(&mut old);
            let mut new = old.clone();
            let edits = rng.random_range(0..6);
            for _ in 0..edits {
                let start = [0, size - 1, rng.random_range(0..size)][rng.random_range(0..3)];
                rng.fill_bytes(&mut new[start..size.min(start + 1 + round % 100)]);
            }
            let encoded = encode(Some(Slot(7)), &old, &new).unwrap();
            assert!(encoded.len() <= 11 + edits * 120);
            let mut input = &encoded[..];
            let Ok(LoggedPage::Delta { base, runs }) = decode(&mut input, size) else {
                panic!("round {round} does not decode");
            };
            apply(runs, &mut old);
            assert!(base == Some(Slot(7)) && input.is_empty() && old == new);
        }
    }

    #[test]
    fn the_bytes_are_as_documented() {
        let mut new = vec![0; 4096];
        (new[16], new[31]) = (0xaa, 0xbb);
        let start = [2, 7, 0, 0, 0, 0, 0, 0, 0, 2, 0, 2, 0];
        let run = &new[16..32];
        assert_eq!(
            encode(Some(Slot(7)), &[0; 4096], &new).unwrap(),
            [&start, run, &[0, 0]].concat()
        );
    }

    #[test]
    fn a_page_that_has_mostly_changed_has_no_delta() {
        let mut new = vec![1; 4096];
        assert!(encode(None, &[0; 4096], &new).is_none());
        new[..512].fill(0);
        assert!(encode(None, &[0; 4096], &new).is_none());
        new[..2048].fill(0);
        assert!(encode(None, &[0; 4096], &new).is_some());
    }

    #[test]
    fn a_run_that_is_cut_short_or_leaves_the_page_is_damage() {
        let mut new = vec![0; 8192];
        new[8191] = 1;
        let encoded = encode(None, &[0; 8192], &new).unwrap();
        assert!(decode(&mut &encoded[..], 4096).is_err());
        assert!((0..encoded.len()).all(|len| decode(&mut &encoded[..len], 8192).is_err()));
    }
}
