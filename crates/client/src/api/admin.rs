//! Administration: counters, sizing advice, checkpoints and compaction.

use eeva_proto::{AdviseRequest, CheckpointRequest, CompactRequest, GetStatsRequest};
use serde::Serialize;

use crate::{Client, Compaction, Result, Stats, Version, connection::unary_rpc};

/// What a server predicts from its recent traffic.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Advice {
    /// By policy, the running one first, and then by size. Empty until there has been enough traffic.
    pub predictions: Vec<Prediction>,
    /// What is worth changing, as a sentence for people. The wording may change.
    pub sentence: String,
}

/// What one policy would do with a pool of one size.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Prediction {
    /// The policy's name.
    pub policy: String,
    /// The pool's size.
    pub pool_bytes: u64,
    /// The share of gets, scanned pages and writes whose page would not be in the pool.
    pub miss_ratio: f64,
    /// Read misses and write-backs of evicted pages, per access.
    pub io_ratio: f64,
    /// Whether this is the running policy at the present size.
    pub is_current: bool,
    /// Whether the advice is to change to this policy and size.
    pub is_advised: bool,
}

impl Client {
    /// The server's counters since it started.
    pub async fn stats(&self) -> Result<Stats> {
        self.send(unary_rpc!(get_stats, GetStatsRequest {})).await.map(Stats::from_wire)
    }

    /// Asks the server that this client reads from to predict miss ratios, for pools from a quarter
    /// to four times the size of its own.
    pub async fn advise(&self) -> Result<Advice> {
        let reply = self.send(unary_rpc!(advise, AdviseRequest {})).await?;
        let predictions = reply.predictions.into_iter().map(|prediction| Prediction {
            policy: prediction.policy,
            pool_bytes: prediction.pool_bytes,
            miss_ratio: prediction.miss_ratio,
            io_ratio: prediction.io_ratio,
            is_current: prediction.is_current,
            is_advised: prediction.is_advised,
        });
        Ok(Advice { predictions: predictions.collect(), sentence: reply.advice })
    }

    /// Returns once every earlier commit is durable in the server's data file.
    pub async fn checkpoint(&self) -> Result<Version> {
        let reply = self.on_writer().send(unary_rpc!(checkpoint, CheckpointRequest {})).await?;
        Ok(Version(reply.version))
    }

    /// Has the server give free space back to its file system while it serves traffic, and waits
    /// for the end. The compaction continues if this future is dropped.
    pub async fn compact(&self, mut progress: impl FnMut(Compaction)) -> Result<Compaction> {
        let writer = self.on_writer();
        let mut request = CompactRequest::default();
        loop {
            let reply = writer.send(unary_rpc!(compact, request)).await?;
            let mut compaction = Compaction::default();
            compaction.moved_pages = reply.moved_pages;
            compaction.total_pages = reply.total_pages;
            compaction.bytes_before = reply.bytes_before;
            compaction.bytes_after = reply.bytes_after;
            compaction.held_pages = reply.held_pages;
            compaction.damaged_pages = reply.damaged_pages;
            if reply.finished {
                return Ok(compaction);
            }
            progress(compaction);
            request.job = reply.job;
        }
    }
}
