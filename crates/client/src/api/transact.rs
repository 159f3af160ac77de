//! Running a transaction again after a conflict.

use crate::{Client, Error, Result, Transaction, Version, connection::Backoff};

impl Client {
    /// Runs `body` in a transaction and commits. After a conflict or an expired snapshot, backs off
    /// and retries, up to [`max_attempts`](crate::Options::max_attempts) times in all, so `body`
    /// should have no other effects. Any other error from `body` rolls back and is returned.
    ///
    /// Within a spawned task, write `async move |transaction|` and let the closure own what it
    /// uses. The compiler can't prove that an async closure which borrows is `Send`.
    pub async fn transact<T, E: From<Error>>(
        &self,
        mut body: impl AsyncFnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = TransactionRetry::new(self);
        loop {
            let mut transaction = attempts.begin().await?;
            let outcome = body(&mut transaction).await;
            if let Some(result) = attempts.finish_attempt(transaction, outcome).await {
                return result;
            }
        }
    }
}

/// The attempts of one [`transact`](Client::transact), for a caller whose transaction is not a Rust
/// closure. Call [`begin`](Self::begin) and [`finish_attempt`](Self::finish_attempt) in turn.
pub struct TransactionRetry {
    /// The client on which the next attempt begins.
    client: Client,
    attempts_left: u32,
    is_retry: bool,
    backoff: Backoff,
}

impl TransactionRetry {
    /// Allows the client's [`max_attempts`](crate::Options::max_attempts).
    pub fn new(client: &Client) -> Self {
        let attempts_left = client.manager.options.max_attempts;
        Self { client: client.clone(), attempts_left, is_retry: false, backoff: Backoff::default() }
    }

    /// Starts the next attempt.
    pub async fn begin(&self) -> Result<Transaction> {
        let mut transaction = self.client.begin().await?;
        transaction.is_retry = self.is_retry;
        Ok(transaction)
    }

    /// Commits or rolls back. Returns the final result, or backs off and returns `None`.
    pub async fn finish_attempt<T, E: From<Error>>(
        &mut self,
        transaction: Transaction,
        outcome: Result<T, E>,
    ) -> Option<Result<T, E>> {
        self.attempts_left = self.attempts_left.saturating_sub(1);
        match outcome {
            Err(_) if transaction.expired && self.attempts_left > 0 => drop(transaction),
            Err(error) => return Some(Err(error)),
            Ok(value) => match transaction.commit().await {
                Ok(_) => return Some(Ok(value)),
                Err(error) if error.is_retryable() && self.attempts_left > 0 => {}
                Err(error) => return Some(Err(error.into())),
            },
        }
        // Retry on the writer, since a replica may not have the conflicting commit yet.
        self.client = self.client.at_least(Version(self.client.least_version())).on_writer();
        self.is_retry = true;
        self.backoff.pause().await;
        None
    }
}
