//! The forecast, by the command, the metrics and the status page.

use serde_json::Value;

use crate::support::grpc::*;

fn advise(server: &Server, flags: &[&str]) -> String {
    succeeds(server.command("advise").args(flags))
}

#[tokio::test]
async fn a_loop_is_told_which_pool_would_hold_it() {
    // 64 frames, and a loop over 100 pages.
    let (server, mut stub) = filled(&["--pool-size=512KiB", "--policy=lru"], 100).await;
    assert!(advise(&server, &[]).contains("too little traffic"));
    assert_eq!(advise(&server, &["--json"]).trim(), "[]");
    assert_eq!(server.metric("eeva_forecast_ready"), 0.0);

    for _ in 0..83 {
        stub.read(reading(0..100)).await.unwrap();
    }
    let rows: Vec<Value> = serde_json::from_str(&advise(&server, &["--json"])).unwrap();
    assert_eq!((rows.len(), server.metric("eeva_forecast_ready")), (25, 1.0));
    for (row, (kib, misses)) in
        rows.iter().zip([(128, 1.0), (256, 1.0), (512, 1.0), (1024, 0.0), (2048, 0.0)])
    {
        assert!(row["policy"] == "lru" && row["pool_bytes"] == kib << 10, "{row}");
        assert!((row["miss_ratio"].as_f64().unwrap() - misses).abs() < 0.02, "{row}");
        assert!(row["is_current"] == (kib == 512) && row["is_advised"] == (kib == 1024), "{row}");
    }
    for text in [advise(&server, &[]), server.http_get("/forecast.json")] {
        assert!(text.contains("A pool of 1.0 MiB would cut misses by"), "{text}");
    }
    assert!(server.metric("eeva_predicted_miss_ratio{policy=\"lru\",pool_scale=\"0.5\"}") > 0.98);
    assert_eq!(server.metric("eeva_advised{policy=\"lru\",pool_scale=\"2\"}"), 1.0);
}

#[test]
fn the_flags_turn_off_the_forecast_and_the_tuning() {
    let server = Server::start(&["--forecast=off", "--half-life=32", "--partitions=1"]);
    assert!(advise(&server, &[]).contains("--forecast off"));
    assert_eq!(server.metric("eeva_partition_half_life_turnovers"), 32.0);
    assert!(Server::start(&["--partitions=1"]).metric("eeva_partition_half_life_turnovers") < 1.0);
}
