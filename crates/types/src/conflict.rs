//! Why a commit was aborted.

use std::fmt;

use crate::{PageNo, TableId};

/// The conditions of a commit that did not hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// The first 32 of them. Empty if they all hold again, after a resend of the commit was refused.
    pub failed: Vec<FailedCondition>,
    /// How many there are.
    pub count: u64,
}

/// One condition that did not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FailedCondition {
    /// What was compared.
    pub kind: ConditionKind,
    /// The table that the condition is on.
    pub table: TableId,
    /// The value that the commit required.
    pub expected: u64,
    /// The value that the store had.
    pub actual: u64,
}

/// What a condition compares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConditionKind {
    /// This page's version.
    PageVersion(PageNo),
    /// The table's version.
    TableVersion,
    /// The table's page count.
    PageCount,
    /// The version at which the transaction began, with the one at which the table was replaced.
    Replaced,
}

impl FailedCondition {
    #[doc(hidden)]
    pub fn new(kind: ConditionKind, table: TableId, expected: u64, actual: u64) -> Self {
        Self { kind, table, expected, actual }
    }
}

impl fmt::Display for FailedCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, table, expected, actual } = self;
        match kind {
            ConditionKind::PageVersion(page) => {
                write!(f, "page {page} of table {table} has version {actual}, not {expected}")
            }
            ConditionKind::TableVersion => {
                write!(f, "table {table} has version {actual}, not {expected}")
            }
            ConditionKind::PageCount => {
                write!(f, "table {table} has {actual} pages, not {expected}")
            }
            ConditionKind::Replaced => write!(
                f,
                "table {table} was replaced at version {actual}, after the transaction began at {expected}"
            ),
        }
    }
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.failed.first(), self.count) {
            (None, _) => f.write_str("a resend of this commit has been refused"),
            (Some(first), ..=1) => first.fmt(f),
            (Some(first), count) => write!(f, "{first}, and {} more failed", count - 1),
        }
    }
}
