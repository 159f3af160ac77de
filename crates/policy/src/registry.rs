//! The policies by name.

use std::{fmt, str::FromStr};

use crate::{
    Policy, Settings, adaptive::Adaptive, cacheus::Cacheus, clock::Clock, eeva::Eeva,
    eeva_greedy::EevaGreedy, eeva_seq::EevaSeq, eeva_seq_paper::EevaSeqPaper, eeva_t::EevaT,
    lru::Lru, opengauss::OpenGauss, quick_demotion::QuickDemotion, tinylfu::TinyLfu,
};

/// A policy's name and constructor. Parse a built-in one from its name.
#[derive(Clone, Copy)]
pub struct PolicyKind {
    name: &'static str,
    build: fn(usize, &Settings) -> Box<dyn Policy>,
}

/// The first entry is the default.
const POLICIES: &[PolicyKind] = &[
    PolicyKind::new("eeva-seq", |n, settings| Box::new(EevaSeq::new(n, settings))),
    PolicyKind::new("eeva-adaptive", |n, settings| Box::new(Adaptive::new(n, settings))),
    PolicyKind::new("eeva-seq-paper", |n, settings| Box::new(EevaSeqPaper::new(n, settings))),
    PolicyKind::new("eeva", |n, settings| Box::new(Eeva::new(n, settings))),
    PolicyKind::new("eeva-greedy", |n, settings| Box::new(EevaGreedy::new(n, settings))),
    PolicyKind::new("eeva-t", |n, settings| Box::new(EevaT::new(n, settings))),
    PolicyKind::new("opengauss", |n, _| Box::new(OpenGauss::new(n))),
    PolicyKind::new("clock", |n, _| Box::new(Clock::new(n))),
    PolicyKind::new("lru", |n, _| Box::new(Lru::new(n))),
    PolicyKind::new("tinylfu", |n, _| Box::new(TinyLfu::new(n))),
    PolicyKind::new("qd-lp", |n, _| Box::new(QuickDemotion::qd_lp(n))),
    PolicyKind::new("s3-fifo", |n, _| Box::new(QuickDemotion::s3_fifo(n))),
    PolicyKind::new("cacheus", |n, settings| Box::new(Cacheus::new(n, settings))),
];

impl PolicyKind {
    /// Names a policy that is not built in, so that the simulator or an embedded store can run it.
    /// `build` makes an instance for a number of frames.
    pub const fn new(name: &'static str, build: fn(usize, &Settings) -> Box<dyn Policy>) -> Self {
        Self { name, build }
    }

    /// Every built-in policy.
    pub fn all() -> &'static [PolicyKind] {
        POLICIES
    }

    /// The name used in flags and reports.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Makes an instance that manages `frames` frames.
    pub fn build(self, frames: usize, settings: &Settings) -> Box<dyn Policy> {
        (self.build)(frames, settings)
    }
}

impl Default for PolicyKind {
    fn default() -> Self {
        POLICIES[0]
    }
}

impl PartialEq for PolicyKind {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for PolicyKind {}

impl fmt::Display for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl fmt::Debug for PolicyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

/// No policy has the given name.
#[derive(Debug, thiserror::Error)]
#[error("unknown policy {0:?}; the policies are {POLICIES:?}")]
pub struct UnknownPolicy(String);

impl FromStr for PolicyKind {
    type Err = UnknownPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownPolicy> {
        let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
        let found = POLICIES.iter().find(|kind| letters(kind.name) == letters(name));
        found.copied().ok_or_else(|| UnknownPolicy(name.to_owned()))
    }
}
