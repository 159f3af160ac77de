//! Finding the server to use among the given addresses. No other address is ever dialled.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::high_water::HighWaterMark;
use crate::{
    Error, Info, Options, ReplicaInfo, Result,
    address::Address,
    transport::{Attempt, Endpoint, Failure, RetryAction, Session},
};

/// Once a usable server has answered, how long the others have to show that they are better, or
/// that the first has been fenced.
const GRACE: Duration = Duration::from_millis(100);
/// While one address keeps silent, the others are asked again this often.
pub(crate) const REDIAL_PAUSE: Duration = Duration::from_millis(200);
/// A replica that lacks a version that the client has seen is still good with less lag than this.
const SHORT_LAG: Duration = Duration::from_secs(1);

pub(crate) struct Connection {
    pub session: Session,
    /// What the server reported when the connection was made. Limits may change with a restart.
    pub info: Info,
    pub address: String,
}

/// The kind of server that a connection should reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Writer,
    /// A replica if there is one, and otherwise any server.
    Replica,
}

/// How well a server fits the wanted role, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Good,
    /// A writer, where a replica was wanted.
    Fair,
    /// A replica that is far behind.
    Poor,
}

#[derive(Clone)]
pub(crate) struct Discovery {
    pub endpoints: Vec<Endpoint>,
    pub role: Role,
    /// The store id and the epoch of the last connection.
    last_seen: Option<(Bytes, u64)>,
    pub high_water: Arc<HighWaterMark>,
    timeout: Duration,
}

/// Why discovery found no usable server.
pub(crate) struct NoServer {
    pub failure: Failure,
    /// Replicas have answered, and the writer may be about to.
    pub is_failover: bool,
}

impl From<Failure> for NoServer {
    fn from(failure: Failure) -> Self {
        Self { failure, is_failover: false }
    }
}

/// The last outcome at each address.
type Answers = Vec<Option<Attempt<Connection>>>;

fn infos(answers: &Answers) -> impl Iterator<Item = (usize, &Info)> {
    let indexed = answers.iter().enumerate();
    indexed.filter_map(|(index, answer)| Some((index, &answer.as_ref()?.as_ref().ok()?.info)))
}

impl Discovery {
    pub async fn new(options: &Options) -> Result<Self> {
        let mut endpoints = Vec::new();
        for address in Address::parse_list(&options.server)? {
            endpoints.push(Endpoint::new(address, options.clone()).await?);
        }
        // A single server is accepted in either role.
        let accepts_replica = options.prefers_replicas || endpoints.len() == 1;
        let role = if accepts_replica { Role::Replica } else { Role::Writer };
        let timeout = options.connect_timeout;
        Ok(Self { endpoints, role, last_seen: None, high_water: Arc::default(), timeout })
    }

    pub fn has_choice(&self) -> bool {
        self.endpoints.len() > 1
    }

    /// From here on, another store is refused, and with several addresses so is an older writer.
    pub fn remember(&mut self, info: &Info) {
        self.last_seen = Some((info.store_id.clone(), info.epoch));
    }

    pub async fn reload_credentials(self) -> Self {
        let reloads = self.endpoints.into_iter().map(Endpoint::reload_credentials);
        Self { endpoints: join_all(reloads).await, ..self }
    }

    /// Dials every address at once, and returns the connection to the best server.
    pub async fn find(&self) -> Result<Connection, NoServer> {
        let attempts = self.endpoints.iter().enumerate().map(|(index, endpoint)| {
            Box::pin(stream::unfold(false, move |is_repeat| async move {
                if is_repeat {
                    sleep(REDIAL_PAUSE).await;
                }
                Some(((index, self.dial(endpoint).await), true))
            }))
        });
        let mut attempts = pin!(stream::select_all(attempts));
        let mut answers: Answers = self.endpoints.iter().map(|_| None).collect();
        let mut deadline = None;
        while answers.iter().any(Option::is_none) {
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, attempts.next()).await.ok().flatten(),
                None => attempts.next().await,
            };
            let Some((index, answer)) = next else { break };
            answers[index] = Some(answer);
            deadline = match self.best(&answers) {
                Some((_, info)) if self.is_successor(info) => Some(Instant::now()),
                Some(_) => deadline.or(Some(Instant::now() + GRACE)),
                None => None,
            };
        }
        self.require_one_store(&answers)?;
        match self.best(&answers).map(|(index, _)| index).and_then(|index| answers[index].take()) {
            Some(found) => Ok(found?),
            None => Err(self.explain_failure(answers)),
        }
    }

    async fn dial(&self, endpoint: &Endpoint) -> Attempt<Connection> {
        let connecting = timeout(self.timeout, Session::connect(endpoint)).await;
        let timed_out = |_| endpoint.unreachable(format!("no answer within {:?}", self.timeout));
        let (session, info) = connecting.map_err(timed_out)??;
        if self.last_seen.as_ref().is_some_and(|(store_id, _)| *store_id != info.store_id) {
            return Err(Failure::permanent(Error::StoreChanged));
        }
        Ok(Connection { session, info, address: endpoint.address.to_string() })
    }

    /// Whether a writer is wanted, and `info` is from a writer of a later epoch than the last one.
    pub fn is_successor(&self, info: &Info) -> bool {
        self.role == Role::Writer
            && info.replica.is_none()
            && self.last_seen.as_ref().is_some_and(|(_, epoch)| info.epoch > *epoch)
    }

    /// `None` if the server can't serve the wanted role.
    pub fn fit(&self, info: &Info) -> Option<Fit> {
        match (self.role, &info.replica) {
            (Role::Writer, replica) => replica.is_none().then_some(Fit::Good),
            (Role::Replica, None) => Some(Fit::Fair),
            (Role::Replica, Some(ReplicaInfo { lag, is_too_far_behind, .. })) => {
                let keeps_up = info.version >= self.high_water.highest() || *lag < SHORT_LAG;
                let is_good = keeps_up && !is_too_far_behind && !info.is_remote_down;
                Some(if is_good { Fit::Good } else { Fit::Poor })
            }
        }
    }

    /// The first of the servers that fit best. A writer counts only if its epoch is the highest.
    fn best<'a>(&self, answers: &'a Answers) -> Option<(usize, &'a Info)> {
        let last_seen =
            if self.has_choice() { self.last_seen.as_ref().map(|(_, epoch)| *epoch) } else { None };
        let last_epoch = infos(answers).map(|(_, info)| info.epoch).chain(last_seen).max()?;
        let current =
            infos(answers).filter(|(_, info)| info.replica.is_some() || info.epoch == last_epoch);
        let fits = current.filter_map(|(index, info)| Some((self.fit(info)?, index, info)));
        fits.min_by_key(|(fit, index, _)| (*fit, *index)).map(|(_, index, info)| (index, info))
    }

    fn require_one_store(&self, answers: &Answers) -> Attempt<()> {
        let mut infos = infos(answers);
        let Some((first, one)) = infos.next() else { return Ok(()) };
        let Some((second, _)) = infos.find(|(_, other)| other.store_id != one.store_id) else {
            return Ok(());
        };
        let [first, second] = [first, second].map(|index| &self.endpoints[index].address);
        Err(Failure::permanent(Error::Config(format!(
            "{first} and {second} serve different stores; list only a writer and its replicas"
        ))))
    }

    fn explain_failure(&self, answers: Answers) -> NoServer {
        let replicas = Vec::from_iter(infos(&answers).filter_map(|(_, info)| info.replica.clone()));
        let is_writer_unlisted =
            replicas.len() == answers.len() && replicas.iter().all(|replica| replica.hears_writer);
        let is_failover = infos(&answers).next().is_some() && !is_writer_unlisted;
        let mut failures =
            Vec::from_iter(answers.into_iter().flatten().map(|answer| match answer {
                Ok(unfit) => Failure::transient(Error::Unavailable(why_no_writer(&unfit))),
                Err(failure) => failure,
            }));
        let action = if is_failover && replicas.iter().any(|replica| replica.is_standby) {
            RetryAction::AwaitFailover
        } else if failures.iter().all(|failure| failure.action == RetryAction::Fail) {
            RetryAction::Fail
        } else {
            RetryAction::Retry
        };
        // A refused token or certificate is more informative than an unreachable server.
        let informative =
            failures.iter().position(|failure| !matches!(failure.error, Error::Unavailable(_)));
        let failure = match informative.or((failures.len() == 1).then_some(0)) {
            Some(index) => failures.swap_remove(index),
            None => {
                let sentence = |failure: &Failure| match failure.to_string() {
                    question if question.ends_with('?') => question,
                    statement => statement + ".",
                };
                let causes = Vec::from_iter(failures.iter().map(sentence)).join(" ");
                let lead =
                    if self.role == Role::Writer { "found no writer" } else { "found no server" };
                Failure::transient(Error::Unavailable(format!("{lead}: {causes}")))
            }
        };
        NoServer { failure: Failure { action, ..failure }, is_failover }
    }
}

fn why_no_writer(Connection { address, info, .. }: &Connection) -> String {
    match info.replica.as_ref().map(|replica| &replica.writer_address) {
        Some(Some(writer)) => format!("{address} is a replica of {writer}"),
        Some(None) => format!("{address} is a replica"),
        None => format!("{address} has been replaced as the writer"),
    }
}
