//! Scripted scenarios for replicas and failover.

use eeva_engine::{Access, remote};

use super::*;
use crate::{
    Promotion,
    format::{self, names, section},
};

/// Far above the simulated heartbeat, so that a busy machine seldom makes a writer look silent.
pub(super) const SILENCE: Duration = Duration::from_millis(600);

impl Setup {
    /// The same store on another machine, which has this address.
    pub(super) fn at(&self, address: &str, follow: bool) -> Self {
        let mut setup = self.elsewhere();
        setup.options.address = Some(address.into());
        setup.options.follow = follow;
        setup.options.peer_client = Some(self.network.clone());
        setup
    }

    pub(super) async fn join(&self) -> Server {
        let server = self.try_start().await.unwrap();
        self.network.join(self.options.address.as_deref().unwrap(), &server.remote);
        if server.remote.role().is_writer {
            server.store.ensure_table(TABLE).await.unwrap();
        }
        server
    }

    /// Starts a writer and a replica.
    pub(super) async fn pair(&self) -> (Server, Server) {
        (self.at("a", false).join().await, self.at("b", true).join().await)
    }

    /// Makes the writer of `epoch` look like a later release.
    fn raise_format(&self, epoch: u64) {
        let mut objects = self.bucket.objects();
        let known: format::Writer = section::decode(&objects[&names::writer(epoch)]).unwrap();
        let next = format::Writer { format: known.format + 1, ..known };
        objects.insert(names::writer(epoch), section::encode(&next).into());
    }
}

fn downloaded(remote: &Remote) -> u64 {
    remote.stats().traffic.iter().map(|(_, traffic)| traffic.bytes).sum()
}

async fn write_and_await(writer: &Server, replica: &Server, pages: Range<u64>, round: u64) {
    let version = write(&writer.store, pages, round).await.unwrap();
    replica.store.until_version(version).await.unwrap();
}

#[tokio::test]
async fn a_replica_only_reads_and_takes_no_commit() {
    let (writer, replica) = Setup::new().pair().await;
    for round in 0..30 {
        write_and_await(&writer, &replica, 0..3, round).await;
        assert!(has(&replica.store, 2, round).await);
    }
    let store = &replica.store;
    let refusals = [
        write(store, [0], 0).await.err(),
        write(store, 0..100, 0).await.err(),
        store.create_table("new").await.err(),
        store.drop_table(TABLE_ID).await.err(),
        store.fork(&[(TABLE_ID, "fork")], None).await.err(),
        store.create_snapshot("named").await.err(),
        store.compact(drop).await.err(),
    ];
    assert!(refusals.iter().all(|got| matches!(got, Some(StoreError::Replica))), "{refusals:?}");
    store.sync().await.unwrap();
    store.close().unwrap();
    assert_eq!(requests(&replica.remote, RequestKind::Put), 0);
    assert_eq!(requests(&replica.remote, RequestKind::Delete), 0);
}

#[tokio::test]
async fn a_replica_fetches_the_pages_that_have_readers_and_keeps_them_when_promoted() {
    let mut setup = Setup::new().without_compaction();
    setup.store.pool_bytes = 4 << 20;
    setup.options.local_bytes = 16 << 20;
    let (writer, replica) = setup.pair().await;
    for first in (0..2000).step_by(200) {
        write_and_await(&writer, &replica, first..first + 200, 0).await;
    }
    assert!(downloaded(&replica.remote) < 2000 * PAGE_SIZE as u64 / 10);

    let cache = || replica.store.stats().cache.unwrap();
    let read: Vec<_> = (0..50).map(PageNo).collect();
    replica.store.latest().read(TABLE_ID, &read, Access::Get).await.unwrap();
    write_and_await(&writer, &replica, 0..100, 1).await;
    eventually("the new versions came", || cache().misses >= 100).await;

    assert_eq!(replica.remote.promote().await.unwrap(), Promotion::Complete);
    for number in 0..50 {
        assert!(has(&replica.store, number, 1).await);
    }
    assert_eq!(cache().misses, 100);
}

#[tokio::test]
async fn a_paused_replica_catches_up_from_the_map_and_its_old_snapshot_expires() {
    let (writer, replica) = Setup::new().pair().await;
    write_and_await(&writer, &replica, 0..100, 0).await;
    let old = replica.store.open_snapshot().unwrap();
    let commits = replica.store.stats().commits;
    replica.connection.set(Link::Paused);
    write_rounds(&writer.store, 0..100, 1..21).await;
    writer.store.compact(drop).await.unwrap();
    assert!(replica.remote.role().lag > Duration::ZERO);
    replica.connection.set(Link::Up);
    let expired = Model::of(&replica.store, Some(old.id)).await;
    assert!(matches!(expired, Err(StoreError::NoSuchSnapshot)));
    assert!(has(&replica.store, 99, 20).await);
    assert!(replica.store.stats().commits < commits + 20);
    assert_eq!(replica.remote.stats().damaged_objects, 0);
}

#[tokio::test]
async fn a_lagging_writer_hands_over_all_that_it_acknowledged_even_if_it_cannot_be_told() {
    for is_network_broken in [false, true] {
        let mut setup = Setup::new().without_compaction().with_lag(HOUR);
        setup.tuning.poll = MOMENT;
        let (writer, replica) = setup.pair().await;
        setup.network.set_broken(is_network_broken);
        let committing = async {
            let mut round = 0;
            while write(&writer.store, [0], round).await.is_ok() {
                round += 1;
            }
            round
        };
        let promoting = async {
            eventually("it had commits", || writer.store.stats().commits > 5).await;
            replica.remote.promote().await.unwrap()
        };
        let (acknowledged, promotion) = tokio::join!(committing, promoting);
        assert_eq!(promotion, Promotion::Complete);
        let found = model::get(&replica.store, TABLE, 0).await.unwrap().1;
        assert!([acknowledged - 1, acknowledged].map(|round| stamp(0, round)).contains(&found));
        eventually("the old writer stopped", || writer.remote.is_fenced()).await;
    }
}

#[tokio::test]
async fn a_promoted_replica_acknowledges_from_its_own_log_and_recovers_that() {
    let setup = Setup::new().without_compaction().with_lag(HOUR);
    let _writer = setup.at("a", false).join().await;
    let mut successor = setup.at("b", true);
    let promoted = successor.join().await;
    promoted.remote.promote().await.unwrap();
    promoted.connection.set(Link::Dead);
    write(&promoted.store, [0], 7).await.unwrap();

    successor.disk = successor.disk.after_power_loss();
    successor.tuning.retry_timeout = Duration::ZERO;
    assert!(successor.refusal().await.contains("start once without --follow"));
    successor.options.take_over_after = Some(HOUR);
    let restarted = successor.try_start().await.unwrap();
    assert!(restarted.remote.role().is_writer && has(&restarted.store, 0, 7).await);
}

#[tokio::test]
async fn a_replicas_directory_does_not_vouch_for_its_writers_log() {
    let setup = Setup::new().without_compaction().with_lag(HOUR);
    let writer = setup.at("a", false).join().await;
    let mut successor = setup.at("b", true);
    successor.join().await.store.close().unwrap();
    writer.store.checkpoint().await.unwrap();
    writer.connection.set(Link::Dead);
    let before = writer.store.version();
    let mut commit = writing([0], 1);
    commit.idempotency_key(b"key".to_vec());
    writer.store.commit(commit.clone()).await.unwrap();

    successor.options.follow = false;
    commit.resend_after(before);
    let resent = successor.start().await.store.commit(commit).await;
    assert!(matches!(resent, Err(StoreError::OutcomeForgotten)), "{resent:?}");
}

#[tokio::test]
async fn of_several_standbys_one_takes_over_and_the_others_follow_it() {
    let mut setup = Setup::new();
    let writer = setup.at("writer", false).join().await;
    setup.options.take_over_after = Some(SILENCE);
    let mut standbys = Vec::new();
    for address in ["a", "b", "c"] {
        standbys.push(setup.at(address, true).join().await);
    }
    writer.connection.set(Link::Dead);
    setup.network.leave("writer");
    let is_writer = |server: &Server| server.remote.role().is_writer;
    eventually("one took over", || standbys.iter().any(is_writer)).await;
    standbys.sort_by_key(|server| !is_writer(server));
    for standby in &standbys[1..] {
        write_and_await(&standbys[0], standby, 0..1, 0).await;
        eventually("it heard the winner", || standby.remote.role().hears_writer).await;
    }
    assert!(standbys.iter().all(|server| server.remote.role().epoch == 2));
}

#[tokio::test]
async fn servers_that_cannot_reach_each_other_take_one_turn_at_most() {
    let mut setup = Setup::new();
    setup.network.set_broken(true);
    // Without `take_over_after`, this writer is silent while it is idle.
    let mut first = setup.at("a", false);
    let old = first.join().await;
    setup.options.take_over_after = Some(SILENCE);
    let second = setup.at("b", true).join().await;
    let has_swapped = || old.remote.is_fenced() && second.remote.role().is_writer;
    eventually("the standby took over", has_swapped).await;

    first.options.follow = true;
    first.options.take_over_after = Some(SILENCE);
    let directory = remote::close_keeping_lock(&old.store).unwrap();
    let reopen =
        move || crate::open::open_with(directory, old.connection, &first.options, first.tuning);
    let (_store, standby) = crate::blocking(reopen).await.unwrap();
    let puts = || requests(&second.remote, RequestKind::Put);
    let before = puts();
    eventually("it had sent many heartbeats", || puts() > before + 30).await;
    assert_eq!((standby.role().is_writer, standby.role().epoch), (false, 2));
}

#[tokio::test]
async fn a_standby_takes_over_from_a_writer_that_answers_but_has_lost_the_remote() {
    let mut setup = Setup::new();
    setup.options.take_over_after = Some(SILENCE);
    let (writer, standby) = setup.pair().await;
    writer.connection.set(Link::Down);
    standby.remote.until_writer().await;
    write(&standby.store, [0], 0).await.unwrap();
}

#[tokio::test]
async fn a_replica_needs_a_store_and_only_a_standby_makes_one() {
    let mut setup = Setup::new();
    setup.options.follow = true;
    assert!(setup.refusal().await.contains("holds no store"));
    setup.options.take_over_after = Some(HOUR);
    let local = setup.elsewhere();
    local.open_locally().unwrap().close().unwrap();
    assert!(local.refusal().await.contains("holds a local store"));
    let rivals = [setup.elsewhere(), setup.elsewhere(), setup.elsewhere()];
    let started = join_all(rivals.iter().map(Setup::try_start)).await;
    let roles = Vec::from_iter(started.iter().map(|ok| ok.as_ref().unwrap().remote.role()));
    assert!(roles.iter().all(|role| role.epoch == 1));
    assert_eq!(roles.iter().filter(|role| role.is_writer).count(), 1);
}

#[tokio::test]
async fn a_replica_stops_if_the_remote_loses_what_it_has_shown() {
    let mut setup = Setup::new();
    setup.tuning.tail_objects = 1000;
    let (writer, replica) = setup.pair().await;
    let earlier = setup.bucket.contents();
    for round in 0..3 {
        write_and_await(&writer, &replica, 0..1, round).await;
    }
    writer.connection.set(Link::Dead);
    setup.network.leave("a");
    replica.connection.set(Link::Paused);
    *setup.bucket.objects() = earlier;
    let other = setup.start().await;
    write_rounds(&other.store, 0..1, 10..20).await;
    replica.connection.set(Link::Up);
    let has_stopped =
        || matches!(replica.store.health(), Health::Failed(why) if why.contains("has shown"));
    eventually("it stopped", has_stopped).await;
}

#[tokio::test]
async fn a_replica_takes_no_commit_of_a_new_store_in_the_same_location() {
    let setup = Setup::new().without_compaction();
    let (writer, replica) = setup.pair().await;
    write_and_await(&writer, &replica, 0..1, 1).await;
    replica.connection.set(Link::Paused);
    writer.connection.set(Link::Dead);
    setup.network.leave("a");
    setup.bucket.objects().clear();
    let other = setup.start().await;
    write(&other.store, [5], 2).await.unwrap();
    let version = write(&other.store, [1], 3).await.unwrap();
    replica.connection.set(Link::Up);
    let error = replica.store.until_version(version).await.unwrap_err();
    assert!(error.to_string().contains("another store"));
}

#[tokio::test]
async fn a_standby_stops_once_a_later_release_has_written_a_newer_format() {
    let mut setup = Setup::new();
    setup.options.take_over_after = Some(HOUR);
    let (_writer, standby) = setup.pair().await;
    standby.connection.set(Link::Paused);
    let newer = setup.at("c", false).join().await;
    setup.raise_format(2);
    let version = write(&newer.store, [0], 0).await.unwrap();
    standby.connection.set(Link::Up);
    let error = standby.store.until_version(version).await.unwrap_err();
    assert!(error.to_string().contains("newer eeva"));
}

#[tokio::test]
async fn a_takeover_that_fails_leaves_no_epoch_out() {
    let mut setup = Setup::new();
    setup.network.set_broken(true);
    let old = setup.at("a", false).join().await;
    setup.options.take_over_after = Some(SILENCE);
    let standby = setup.at("b", true).join().await;
    setup.bucket.throttle(Some("writers/"), true);
    let puts = || standby.remote.stats().traffic[RequestKind::Put as usize].1;
    let has_tried = || puts().failures > 0 || standby.remote.role().is_writer;
    eventually("it failed, or was too quick to", has_tried).await;
    setup.bucket.throttle(None, false);
    standby.remote.until_writer().await;
    assert_eq!(standby.remote.role().epoch, 2);
    eventually("the old writer stopped", || old.remote.is_fenced()).await;
}

#[tokio::test]
async fn a_promotion_that_is_given_up_before_it_fences_does_not_happen_later() {
    let (writer, replica) = Setup::new().pair().await;
    replica.connection.set(Link::Paused);
    assert!(timeout(MOMENT, replica.remote.promote()).await.is_err());
    replica.connection.set(Link::Up);
    write_and_await(&writer, &replica, 0..1, 0).await;
    assert_eq!(replica.remote.role().epoch, 1);
}

#[tokio::test]
async fn a_reader_that_waits_makes_a_lagging_writer_send_at_once() {
    let setup = Setup::new().without_compaction().with_lag(HOUR);
    let (writer, replica) = setup.pair().await;
    let version = write(&writer.store, [0], 0).await.unwrap();
    let sent = async {
        while writer.store.stats().backlog.commits > 0 {
            // Left alone, it would gather for 5 s.
            assert!(writer.store.stats().backlog.age < Duration::from_millis(4900));
            tokio::time::sleep(MOMENT / 10).await;
        }
        replica.store.until_version(version).await.unwrap();
    };
    tokio::select! {
        () = sent => {}
        never = replica.remote.poll_faster() => match never {},
    }
}

/// Promotes `replica`, and runs `rival` after it has read the remote and before it takes its epoch.
async fn promote_around<T>(
    replica: &Server,
    rival: impl Future<Output = T>,
) -> (Result<Promotion>, T) {
    replica.connection.pause_at_epoch();
    let interrupting = async {
        replica.connection.cut_off().await;
        let outcome = rival.await;
        replica.connection.set(Link::Up);
        outcome
    };
    tokio::join!(replica.remote.promote(), interrupting)
}

#[tokio::test]
async fn a_lagging_writer_that_began_during_a_promotion_hands_over_too() {
    let mut setup = Setup::new().without_compaction();
    let (_writer, replica) = setup.pair().await;
    setup.options.lag = Some(HOUR);
    let rival = async {
        let rival = setup.at("c", false).join().await;
        write(&rival.store, [0], 7).await.unwrap();
        rival
    };
    let (promotion, _rival) = promote_around(&replica, rival).await;
    assert_eq!(promotion.unwrap(), Promotion::Complete);
    assert!(has(&replica.store, 0, 7).await);
}

#[tokio::test]
async fn a_promotion_does_not_fence_a_later_release_that_began_during_it() {
    let setup = Setup::new();
    let (_writer, replica) = setup.pair().await;
    let newer = async {
        let newer = setup.at("c", false).join().await;
        setup.raise_format(2);
        newer
    };
    let (promotion, newer) = promote_around(&replica, newer).await;
    assert!(promotion.unwrap_err().to_string().contains("newer eeva"));
    write(&newer.store, [0], 0).await.unwrap();
}

#[tokio::test]
async fn a_writer_finds_its_successors_epoch_even_in_an_archive() {
    let setup = Setup::new();
    let old = setup.start().await;
    old.connection.set(Link::Paused);
    let _new = setup.elsewhere().start().await;
    setup.bucket.archive(names::writer(2));
    old.connection.set(Link::Up);
    assert!(matches!(old.remote.confirm_writer().await, Err(crate::Error::Fenced)));
}
