//! Finding the server to use, among those that the client was given. No other is ever dialled.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{
    Error, Info, Options, ReplicaInfo, Result,
    link::Connected,
    seen::Seen,
    wire::{Address, Attempt, Endpoint, Failure, Remedy, Session},
};

/// Once one server will do, the others have this long to show that one is better, or that it was replaced.
const GRACE: Duration = Duration::from_millis(100);
/// While one address keeps silent, the others are asked again this often.
pub(crate) const REDIAL_PAUSE: Duration = Duration::from_millis(200);
/// A replica that lacks what the client has seen is worth waiting for if it is no further behind.
const SHORT_LAG: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Want {
    Writer,
    /// Or else any server.
    Replica,
}

/// How well a server serves what is wanted, from the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Good,
    /// A writer, where a replica was wanted.
    Fair,
    /// A replica that is far behind.
    Poor,
}

#[derive(Clone)]
pub(crate) struct Search {
    pub endpoints: Vec<Endpoint>,
    pub want: Want,
    /// Of the last connection, once there has been one.
    pub known: Option<(Bytes, u64)>,
    pub seen: Arc<Seen>,
    timeout: Duration,
}

/// No server will do.
pub(crate) struct Miss {
    pub failure: Failure,
    /// Replicas have answered, and the writer may be about to.
    pub is_failover: bool,
}

impl From<Failure> for Miss {
    fn from(failure: Failure) -> Self {
        Self { failure, is_failover: false }
    }
}

/// The last outcome at each address.
type Answers = Vec<Option<Attempt<Connected>>>;

fn infos(answers: &Answers) -> impl Iterator<Item = (usize, &Info)> {
    answers
        .iter()
        .enumerate()
        .filter_map(|(index, it)| Some((index, &it.as_ref()?.as_ref().ok()?.info)))
}

impl Search {
    pub async fn new(options: &Options) -> Result<Self> {
        let mut endpoints = Vec::new();
        for address in Address::parse_list(&options.server)? {
            endpoints.push(Endpoint::new(address, options.clone()).await?);
        }
        // A lone server is taken for what it is.
        let want = if options.prefers_replicas || endpoints.len() == 1 {
            Want::Replica
        } else {
            Want::Writer
        };
        Ok(Self {
            endpoints,
            want,
            known: None,
            seen: Arc::default(),
            timeout: options.connect_timeout,
        })
    }

    pub fn has_choice(&self) -> bool {
        self.endpoints.len() > 1
    }

    /// The same with the credentials that the files hold now.
    pub async fn refreshed(self) -> Self {
        Self {
            endpoints: join_all(self.endpoints.into_iter().map(Endpoint::refreshed)).await,
            ..self
        }
    }

    pub async fn find(&self) -> Result<Connected, Miss> {
        let attempts = self.endpoints.iter().enumerate().map(|(index, endpoint)| {
            Box::pin(stream::unfold(false, move |is_repeat| async move {
                if is_repeat {
                    sleep(REDIAL_PAUSE).await;
                }
                Some(((index, self.dial(endpoint).await), true))
            }))
        });
        let mut attempts = pin!(stream::select_all(attempts));
        let (mut answers, mut deadline): (Answers, _) =
            (self.endpoints.iter().map(|_| None).collect(), None);
        while answers.iter().any(Option::is_none) {
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, attempts.next()).await.ok().flatten(),
                None => attempts.next().await,
            };
            let Some((index, answer)) = next else { break };
            answers[index] = Some(answer);
            deadline = self.best(&answers).map(|(_, info)| match self.is_successor(info) {
                true => Instant::now(),
                false => deadline.unwrap_or(Instant::now() + GRACE),
            });
        }
        self.require_one_store(&answers)?;
        match self.best(&answers).map(|(index, _)| index).and_then(|index| answers[index].take()) {
            Some(found) => Ok(found?),
            None => Err(self.explain(answers)),
        }
    }

    async fn dial(&self, endpoint: &Endpoint) -> Attempt<Connected> {
        let connecting = timeout(self.timeout, Session::connect(endpoint)).await;
        let late = |_| endpoint.unreachable(format!("no answer within {:?}", self.timeout));
        let (session, info) = connecting.map_err(late)??;
        if self.known.as_ref().is_some_and(|(store_id, _)| *store_id != info.store_id) {
            return Err(Failure::settled(Error::StoreChanged));
        }
        Ok(Connected { session, info, address: endpoint.address.to_string() })
    }

    /// Whether this is the writer that is wanted, and a later one than the last.
    pub fn is_successor(&self, info: &Info) -> bool {
        self.want == Want::Writer
            && info.replica.is_none()
            && self.known.as_ref().is_some_and(|(_, epoch)| info.epoch > *epoch)
    }

    /// `None` if it is of no use.
    pub fn fit(&self, info: &Info) -> Option<Fit> {
        match (self.want, &info.replica) {
            (Want::Writer, replica) => replica.is_none().then_some(Fit::Good),
            (Want::Replica, None) => Some(Fit::Fair),
            (Want::Replica, Some(ReplicaInfo { lag, is_too_far_behind, .. })) => {
                let keeps_up = info.version >= self.seen.highest() || *lag < SHORT_LAG;
                Some(if keeps_up && !is_too_far_behind && !info.is_remote_down {
                    Fit::Good
                } else {
                    Fit::Poor
                })
            }
        }
    }

    /// The first of those that fit best.
    fn best<'a>(&self, answers: &'a Answers) -> Option<(usize, &'a Info)> {
        let known = self.known.as_ref().filter(|_| self.has_choice()).map(|(_, epoch)| *epoch);
        let last_epoch = infos(answers).map(|(_, info)| info.epoch).chain(known).max()?;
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
        Err(Failure::settled(Error::Config(format!(
            "{first} and {second} serve different stores; list only a writer and its replicas"
        ))))
    }

    fn explain(&self, answers: Answers) -> Miss {
        let replicas = Vec::from_iter(infos(&answers).filter_map(|(_, info)| info.replica.clone()));
        let is_elsewhere =
            replicas.len() == answers.len() && replicas.iter().all(|it| it.hears_writer);
        let is_failover = infos(&answers).next().is_some() && !is_elsewhere;
        let mut failures =
            Vec::from_iter(answers.into_iter().flatten().map(|answer| match answer {
                Ok(connected) => Failure::unsent(Error::Unavailable(why_no_writer(&connected))),
                Err(failure) => failure,
            }));
        let remedy = if is_failover && replicas.iter().any(|replica| replica.is_standby) {
            Remedy::Outwait
        } else if failures.iter().all(|failure| failure.remedy == Remedy::None) {
            Remedy::None
        } else {
            Remedy::Retry
        };
        // A refused token or certificate says more than the servers that are away.
        let telling = failures.iter().position(|it| !matches!(it.error, Error::Unavailable(_)));
        let failure = match telling.or((failures.len() == 1).then_some(0)) {
            Some(index) => failures.swap_remove(index),
            None => {
                let sentence = |it: &Failure| match it.to_string() {
                    question if question.ends_with('?') => question,
                    statement => statement + ".",
                };
                let causes = Vec::from_iter(failures.iter().map(sentence)).join(" ");
                let lead =
                    if self.want == Want::Writer { "found no writer" } else { "found no server" };
                Failure::unsent(Error::Unavailable(format!("{lead}: {causes}")))
            }
        };
        Miss { failure: Failure { remedy, ..failure }, is_failover }
    }
}

fn why_no_writer(Connected { address, info, .. }: &Connected) -> String {
    match info.replica.as_ref().map(|replica| &replica.writer_address) {
        Some(Some(writer)) => format!("{address} is a replica of {writer}"),
        Some(None) => format!("{address} is a replica"),
        None => format!("{address} has been replaced as the writer"),
    }
}
