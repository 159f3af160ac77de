//! How often each transaction is chosen.

use std::{fmt, str::FromStr};

use serde::Serialize;

use crate::{Error, Result, error::require, random::Random};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    NewOrder,
    Payment,
    OrderStatus,
    Delivery,
    StockLevel,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::NewOrder, Self::Payment, Self::OrderStatus, Self::Delivery, Self::StockLevel];

    pub fn name(self) -> &'static str {
        ["new-order", "payment", "order-status", "delivery", "stock-level"][self as usize]
    }
}

/// The weights of the five transactions.
///
/// It parses from `base`, `read-only` or `write-update`; from five weights such as `45/43/4/4/4`,
/// for new-order, payment, order-status, delivery and stock-level; or from named weights such as
/// `new-order=1,payment=1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mix([u16; 5]);

impl Mix {
    /// The usual TPC-C mix.
    pub const BASE: Self = Self([45, 43, 4, 4, 4]);
    /// Only the two transactions that change nothing.
    pub const READ_ONLY: Self = Self([0, 0, 50, 0, 50]);
    /// Only the three transactions that write.
    pub const WRITE_UPDATE: Self = Self([49, 47, 0, 4, 0]);

    const NAMED: [(&str, Self); 3] = [
        ("base", Self::BASE),
        ("read-only", Self::READ_ONLY),
        ("write-update", Self::WRITE_UPDATE),
    ];

    pub(crate) fn choose(self, random: &mut Random) -> Kind {
        let mut ticket = random.within(1..=self.0.map(i32::from).iter().sum());
        let drawn = Kind::ALL.into_iter().find(|&kind| {
            ticket -= i32::from(self.0[kind as usize]);
            ticket <= 0
        });
        drawn.expect("the ticket is at most the sum of the weights")
    }

    fn parse_weights(text: &str) -> Option<[u16; 5]> {
        let parts = text.split([',', '/', ':']);
        if !text.contains('=') {
            let weights: Option<Vec<_>> = parts.map(|part| part.trim().parse().ok()).collect();
            return weights?.try_into().ok();
        }
        let mut weights = [None; 5];
        for part in parts {
            let (name, weight) = part.split_once('=')?;
            let kind = Kind::ALL.into_iter().find(|kind| same_name(kind.name(), name))?;
            if weights[kind as usize].replace(weight.trim().parse().ok()?).is_some() {
                return None;
            }
        }
        Some(weights.map(Option::unwrap_or_default))
    }
}

/// Treats `new-order`, `new_order` and `newOrder` as the same name.
fn same_name(a: &str, b: &str) -> bool {
    let letters = |name: &str| name.trim().replace(['-', '_', '/'], "").to_ascii_lowercase();
    letters(a) == letters(b)
}

impl FromStr for Mix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((_, mix)) = Self::NAMED.iter().find(|(name, _)| same_name(name, text)) {
            return Ok(*mix);
        }
        let weights = Self::parse_weights(text).ok_or_else(|| {
            Error::Invalid(format!(
                "expected base, read-only, write-update, or whole weights such as 45/43/4/4/4 or \
                 payment=3,delivery=1, for {}",
                Kind::ALL.map(Kind::name).join(", ")
            ))
        })?;
        require(weights != [0; 5], "at least one weight must be above 0")?;
        Ok(Self(weights))
    }
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMED.iter().find(|(_, mix)| mix == self) {
            Some((name, _)) => f.write_str(name),
            None => f.write_str(&self.0.map(|weight| weight.to_string()).join("/")),
        }
    }
}

impl Serialize for Mix {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mixes_read_as_typed() {
        for (text, shown) in [
            ("Read_Only", "read-only"),
            ("write/update", "write-update"),
            ("45, 43, 4, 4, 4", "base"),
            ("newOrder=2, delivery = 1", "2/0/0/1/0"),
        ] {
            assert_eq!(text.parse::<Mix>().unwrap().to_string(), shown);
        }
        for text in ["", "fast", "1/2/3", "0/0/0/0/0", "pay=1", "payment=-1", "payment=1,payment=2"]
        {
            assert!(text.parse::<Mix>().is_err(), "{text}");
        }
    }

    #[test]
    fn choices_follow_the_weights() {
        let mut random = Random::new(1, 0);
        let mut counts = [0u32; 5];
        for _ in 0..100_000 {
            counts[Mix::WRITE_UPDATE.choose(&mut random) as usize] += 1;
        }
        assert_eq!(counts.map(|count| (count + 500) / 1000), [49, 47, 0, 4, 0]);
        assert_eq!(counts[2] + counts[4], 0);
    }
}
