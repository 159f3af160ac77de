//! Killed servers and crowded pools.

use futures::future::join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::support::grpc::*;

/// Each client owns the pages that are equal to its number modulo this.
const CLIENTS: u64 = 8;

fn pages_of(client: u64) -> impl Iterator<Item = u64> {
    // The last client's commits are too large for the log of a 1 MiB pool.
    (0..if client == CLIENTS - 1 { 40 } else { 2 + client })
        .map(move |index| client + CLIENTS * index)
}

#[tokio::test(flavor = "multi_thread")]
async fn acknowledged_commits_survive_kills_whole() {
    for io in ["auto", "sync"] {
        let flags = ["--pool-size", "1MiB", "--log-size", "2MiB", "--io", io];
        let (mut server, _) = filled(&flags, 40 * CLIENTS).await;
        let mut rng = SmallRng::seed_from_u64(1);
        let mut known = vec![1; CLIENTS as usize];
        for _ in 0..6 {
            let (acknowledged, mut acknowledgements) = tokio::sync::mpsc::unbounded_channel();
            let mut writers = Vec::new();
            for (client, mut stamp) in (0..).zip(known.clone()) {
                let mut stub = stub(&server).await;
                let acknowledged = acknowledged.clone();
                writers.push(tokio::spawn(async move {
                    while stub.commit(writing(pages_of(client), stamp + 1)).await.is_ok() {
                        stamp += 1;
                        let _ = acknowledged.send(());
                    }
                    stamp
                }));
            }
            for _ in 0..rng.random_range(10..150) {
                acknowledgements.recv().await;
            }
            server.kill();
            let last_acknowledged = join_all(writers).await;
            server.restart();
            let mut stub = stub(&server).await;
            for (client, last) in (0..).zip(last_acknowledged) {
                let found = stamps(&mut stub, pages_of(client)).await.unwrap();
                let last = last.unwrap();
                let stamp = found[0];
                assert!(found.iter().all(|other| *other == stamp), "a partial commit: {found:?}");
                assert!((last..=last + 1).contains(&stamp), "acknowledged {last}, found {stamp}");
                known[client as usize] = stamp;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tiny_pool_serves_sixteen_large_clients() {
    let (server, _) = filled(&["--pool-size", "1MiB", "--partitions", "4"], 800).await;
    let client = async |client: u64| {
        let mut stub = stub(&server).await;
        let block = |index: u64| (index % 4 * 200)..(index % 4 + 1) * 200;
        for round in 0..3 {
            stub.commit(writing(block(client + round), 10 * client + round + 2)).await.unwrap();
            stub.commit(writing(1000..1030, 1)).await.unwrap();
            let found = stamps(&mut stub, block(client + round + 1)).await.unwrap();
            assert_eq!(found, [found[0]; 200]);
        }
    };
    join_all((0..16).map(client)).await;
}
