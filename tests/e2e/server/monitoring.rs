//! Metrics, recorded traces and the benchmark.

use std::fs;

use eeva_proto::*;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::support::grpc::*;

#[tokio::test]
async fn metrics_count_by_access_type_and_cap_the_tables() {
    let (server, mut stub) = filled(&["--partitions", "3"], 4).await;
    stub.read(reading([0, 1, 2])).await.unwrap();
    stub.read(ReadRequest { access: Access::Scan.into(), ..reading([3]) }).await.unwrap();
    for (series, value) in [
        ("eeva_page_hits_total{access=\"get\"}", 3.0),
        ("eeva_page_hits_total{access=\"scan\"}", 1.0),
        ("eeva_page_misses_total{access=\"write\"}", 4.0),
        ("eeva_commits_total", 2.0),
        ("eeva_log_syncs_total", 2.0),
        ("eeva_dirty_frames", 4.0),
        ("eeva_free_list_depth{", 32_768.0 - 4.0),
        ("eeva_read_duration_seconds_count", 2.0),
        ("eeva_table_resident_pages{table=\"table\"}", 4.0),
        ("eeva_table_written_pages{table=\"table\"}", 4.0),
    ] {
        assert_eq!(server.metric(series), value, "{series}");
    }
    for index in 0..70 {
        let table = create(&mut stub, &format!("\"{index}\\")).await.unwrap().id;
        let writes =
            writing([0], 1).writes.into_iter().map(|write| Write { table, ..write }).collect();
        stub.commit(CommitRequest { writes, ..Default::default() }).await.unwrap();
    }
    let text = server.http_get("/metrics");
    assert_eq!(text.matches("eeva_table_resident_pages{").count(), 64);
    assert!(text.contains(r#"{table="\"0\\"} 1"#));
}

#[tokio::test]
async fn stats_show_the_use_of_the_disk() {
    let (server, _) = filled(&[], 100).await;
    let stats = json(&mut server.command("stats"));
    let bytes = |field: &str| stats[field].as_u64().unwrap();
    let file_bytes = |name| server.data_dir().join(name).metadata().unwrap().len();
    assert_eq!(bytes("data_file_bytes"), file_bytes("eeva.data"));
    assert_eq!(bytes("log_bytes"), file_bytes("eeva.log"));
    assert!((100..104).contains(&(bytes("used_bytes") / PAGE_BYTES as u64)));
    assert!(bytes("disk_free_bytes") > 0 && server.metric("eeva_disk_free_bytes ") > 0.0);
}

#[tokio::test]
async fn simulating_a_recorded_trace_predicts_the_miss_ratio() {
    let directory = tempfile::tempdir().unwrap();
    let trace = directory.path().join("trace.csv");
    let (mut server, mut stub) =
        filled(&["--pool-size", "4MiB", "--record-trace", trace.to_str().unwrap()], 3000).await;
    let mut rng = SmallRng::seed_from_u64(1);
    for round in 0..1500 {
        let pages: Vec<_> =
            (0..10).map(|_| (rng.random::<f64>().powi(4) * 3000.0) as u64).collect();
        if round % 5 == 0 {
            stub.commit(buffered(writing(pages, 2))).await.unwrap();
        } else {
            stub.read(reading(pages)).await.unwrap();
        }
    }
    let hits = server.metric("eeva_page_hits_total");
    let misses = server.metric("eeva_page_misses_total");
    drop(stub);
    assert!(tokio::task::spawn_blocking(move || server.stop()).await.unwrap().success());

    let result =
        &json(eeva().args(["sim", "run", "--policy", "eeva-seq", "--frames", "512"]).arg(trace))[0];
    assert_eq!(result["requests"].as_f64(), Some(hits + misses));
    let predicted = result["miss_ratio"].as_f64().unwrap();
    let measured = misses / (hits + misses);
    assert!((predicted - measured).abs() < 0.02, "predicted {predicted}, measured {measured}");
}

#[tokio::test]
async fn a_trace_stops_at_its_size_limit_on_a_whole_row() {
    let directory = tempfile::tempdir().unwrap();
    let trace = directory.path().join("trace.csv");
    fs::write(&trace, "op,table,page\nget,1,7\nget,1,").unwrap();
    let (server, _) =
        filled(&["--record-trace", trace.to_str().unwrap(), "--trace-size", "45"], 100).await;
    let wanted = "op,table,page\nget,1,7\nwrite,1,0\nwrite,1,1\n";
    eventually("the trace is full", || fs::read_to_string(&trace).unwrap() == wanted);
    assert!(server.log().contains("size limit"));
}

#[test]
fn the_benchmark_verifies_pages_and_leaves_no_table() {
    let server = Server::start(&["--pool-size", "1MiB"]);
    for work in ["read", "scan", "commit"] {
        let flags = "--pages 300 --connections 2 --depth 3 --batch 4 --duration 100ms --warm-up 0";
        let report = json(&mut server.command(&format!("bench {work} {flags}")));
        for field in ["pages_per_second", "p50_micros", "p99_micros", "verified_pages"] {
            assert!(report[field].as_f64().unwrap() > 0.0, "{work}: {report}");
        }
    }
    assert_eq!(server.metric("eeva_tables"), 0.0);
}

#[tokio::test]
async fn damage_that_the_scrub_finds_shows_in_health_and_metrics_until_it_is_written_over() {
    let (server, mut stub) = filled(&["--scrub-interval", "10ms"], 1).await;
    stub.checkpoint(eeva_proto::CheckpointRequest {}).await.unwrap();
    let mut next_status = watch_health(&server, "eeva.v1.Integrity").await;
    assert_eq!(next_status().await, ServingStatus::Serving);

    damage_page(&server, 1);
    assert_eq!(next_status().await, ServingStatus::NotServing);
    assert_eq!(server.metric("eeva_damaged_pages"), 1.0);
    stub.commit(writing([0], 2)).await.unwrap();
    assert_eq!(next_status().await, ServingStatus::Serving);
}
