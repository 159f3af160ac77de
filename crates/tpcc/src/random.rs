//! The specification's random values (its clauses 2.1.6 and 4.3.2).

use std::ops::RangeInclusive;

use rand::{Rng, SeedableRng, distr::uniform::SampleUniform, rngs::SmallRng, seq::SliceRandom};

use crate::rows::{Address, CUSTOMERS, DISTRICTS, DistrictKey, ITEMS, column};

/// NURand's constants. The two for last names differ by an amount that clause 2.1.6.1 allows.
const C_LAST_NAME_AT_LOAD: u32 = 157;
const C_LAST_NAME_AT_RUN: u32 = 223;
const C_CUSTOMER: u32 = 259;
const C_ITEM: u32 = 7911;

pub(crate) struct Random(SmallRng);

impl Random {
    /// One of many independent streams that a seed gives.
    pub fn new(seed: u64, stream: u64) -> Self {
        let scrambled: u64 = SmallRng::seed_from_u64(seed).random();
        Self(SmallRng::seed_from_u64(scrambled ^ stream))
    }

    pub fn within<T: SampleUniform + PartialOrd>(&mut self, range: RangeInclusive<T>) -> T {
        self.0.random_range(range)
    }

    pub fn percent(&mut self, chance: u32) -> bool {
        self.0.random_ratio(chance, 100)
    }

    pub fn shuffle<T>(&mut self, values: &mut [T]) {
        values.shuffle(&mut self.0);
    }

    /// NURand: or-ing two uniform numbers favours those with many low bits set.
    fn skewed(&mut self, a: u32, c: u32, range: RangeInclusive<u32>) -> u32 {
        let low = *range.start();
        let count = range.end() - range.start() + 1;
        ((self.within(0..=a) | self.within(range)) + c) % count + low
    }

    pub fn item(&mut self) -> u32 {
        self.skewed(8191, C_ITEM, 1..=ITEMS)
    }

    pub fn customer(&mut self) -> u32 {
        self.skewed(1023, C_CUSTOMER, 1..=CUSTOMERS)
    }

    pub fn district(&mut self, warehouse: u16) -> DistrictKey {
        DistrictKey::new(warehouse, self.within(1..=DISTRICTS))
    }

    pub fn last_name_to_load(&mut self) -> [u8; 16] {
        last_name(self.skewed(255, C_LAST_NAME_AT_LOAD, 0..=999))
    }

    pub fn last_name_to_find(&mut self) -> [u8; 16] {
        last_name(self.skewed(255, C_LAST_NAME_AT_RUN, 0..=999))
    }

    /// A warehouse other than `home`, if there is one.
    pub fn remote_warehouse(&mut self, home: u16, warehouses: u16) -> u16 {
        if warehouses == 1 {
            return home;
        }
        let other = self.within(1..=warehouses - 1);
        if other < home { other } else { other + 1 }
    }

    /// Letters and digits, from `shortest` of them up to the column's width.
    pub fn text<const N: usize>(&mut self, shortest: usize) -> [u8; N] {
        const ALPHABET: &[u8; 32] = b"abcdefghijklmnopqrstuvwxyz234567";
        let mut text = [0; N];
        let used = &mut text[..self.within(shortest..=N)];
        self.0.fill(used);
        for byte in used {
            *byte = ALPHABET[usize::from(*byte % 32)];
        }
        text
    }

    pub fn digits<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.within(b'0'..=b'9'))
    }

    /// The description of an item or its stock, of which a tenth are marked as original.
    pub fn description(&mut self) -> [u8; 50] {
        const MARK: &[u8] = b"ORIGINAL";
        let mut text = self.text(26);
        if self.percent(10) {
            let length = text.iter().take_while(|&&byte| byte != 0).count();
            text[self.within(0..=length - MARK.len())..][..MARK.len()].copy_from_slice(MARK);
        }
        text
    }

    pub fn address(&mut self) -> Address {
        Address {
            street_1: self.text(10),
            street_2: self.text(10),
            city: self.text(10),
            state: self.text(2),
            zip: column(&[&self.digits::<4>(), b"11111"]),
        }
    }
}

/// The name that a number below 1000 spells, a syllable for each digit.
pub(crate) fn last_name(number: u32) -> [u8; 16] {
    const SYLLABLES: [&str; 10] =
        ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];
    column(&[100, 10, 1].map(|unit| SYLLABLES[(number / unit % 10) as usize].as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_spell_names() {
        assert_eq!(&last_name(371), b"PRICALLYOUGHT\0\0\0");
    }

    #[test]
    fn a_fifth_of_the_items_get_most_of_the_orders() {
        let mut random = Random::new(1, 0);
        let mut orders = vec![0; ITEMS as usize];
        for _ in 0..1_000_000 {
            orders[random.item() as usize - 1] += 1;
        }
        orders.sort_unstable();
        let hottest: u32 = orders[80_000..].iter().sum();
        assert!((830_000..870_000).contains(&hottest), "{hottest}");
    }
}
