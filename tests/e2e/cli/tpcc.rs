//! `eeva tpcc`.

use std::{
    fs,
    io::{BufRead, BufReader},
    process::Stdio,
};

use eeva_client::Commit;

use crate::support::client::*;

/// One test, because the load is most of the work.
#[test]
fn a_database_survives_a_crash_and_its_damage_is_caught() {
    let mut server = Server::start(&["--pool-size", "16MiB"]);
    fails(&mut server.command("tpcc run"), "eeva tpcc load");
    // What an interrupted load leaves.
    for name in ["tpcc.catalog", "tpcc.stock"] {
        server.client().create_table(name).unwrap();
    }
    fails(&mut server.command("tpcc check"), "eeva tpcc load");
    let loaded = json(&mut server.command("tpcc load --warehouses 1"));
    fails(&mut server.command("tpcc load"), "--replace");

    reads_are_counted_as_the_server_counts_them(&server);
    let run = "tpcc run --cache=1MiB --terminals=3 --duration=500ms";
    assert!(json(&mut server.command(run))["cached"].as_u64() > Some(0));
    crash_during_a_run(&mut server);
    let checked = json(&mut server.command("tpcc check"));
    assert!(checked["pages"].as_u64() > loaded["pages"].as_u64());

    let client = server.client();
    let table = client.table("tpcc.warehouse").unwrap().id;
    let mut page = client.read_page(table, 0).unwrap().data.to_vec();
    // The header has 4 bytes, and the warehouse's takings end its row of 93.
    page[4 + 92] ^= 1;
    client.commit(Commit::new().write(table, 0, page).clone()).unwrap();
    let output = fails(&mut server.command("tpcc check"), "damaged");
    assert!(output.stdout.starts_with(b"warehouse 1: condition 1"), "{output:?}");
}

fn reads_are_counted_as_the_server_counts_them(server: &Server) {
    let before = server.client().stats().unwrap();
    let report = json(&mut server.command("tpcc run --mix=read-only --duration=300ms --warm-up=0"));
    let after = server.client().stats().unwrap();
    let reads = |stats: &eeva_client::Stats| {
        stats.get_hits + stats.get_misses + stats.scan_hits + stats.scan_misses
    };
    let count = |field: &str| report[field].as_u64().unwrap();
    let catalog_pages = 1;
    assert_eq!(reads(&after) - reads(&before), count("hits") + count("misses") + catalog_pages);
    assert!(count("transactions") > 0 && report["hits_per_transaction"].is_f64());
    assert_eq!((count("conflicts"), after.commits), (0, before.commits));
}

fn crash_during_a_run(server: &mut Server) {
    let mut command = server.command("tpcc run --terminals=3 --metrics-listen=127.0.0.1:0");
    let mut run = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut stderr = BufReader::new(run.stderr.take().unwrap()).lines();
    let announcement = stderr.next().unwrap().unwrap();
    let client = server.client();
    let before = client.stats().unwrap().commits;
    eventually("the run was under way", || client.stats().unwrap().commits > before + 60);
    let metrics = http_get(announcement.strip_prefix("metrics on ").unwrap(), "/metrics");
    assert!(metrics.contains("eeva_tpcc_transactions_total{type=\"new-order\"}"), "{metrics}");
    server.restart();
    run.kill().unwrap();
    run.wait().unwrap();
}

#[test]
fn compare_measures_each_policy_and_tidies_up() {
    let folder = tempfile::tempdir().unwrap();
    let compare = |flags: &str| {
        let mut command = eeva();
        command.args(["tpcc", "compare"]);
        command.args(flags.split(' ')).current_dir(&folder).env("EEVA_TOKEN_FILE", "not for these");
        command
    };
    fails(&mut compare("--policy clock,eeva-sq"), "eeva-sq");
    let size =
        "--warehouses 1 --pool-percent 2% --runs 1 --warm-up-transactions 0 --transactions 60";
    let report = json(&mut compare(&format!("--mix base --policy clock,eeva-seq {size}")));
    let [baseline, other] = &report["results"].as_array().unwrap()[..] else { panic!("{report}") };
    let mean = |result: &serde_json::Value, figure: &str| result[figure]["mean"].as_f64().unwrap();
    let reads =
        |result| mean(result, "hits_per_transaction") + mean(result, "misses_per_transaction");
    assert!((reads(baseline) - reads(other)).abs() < 1e-6, "the policies got different work");
    assert!(mean(other, "page_writes_per_transaction") > 0.0);
    assert!(mean(&other["gain_percent"], "transactions_per_second").is_finite());
    let svg = fs::read_to_string(folder.path().join("tpcc-compare.svg")).unwrap();
    assert!(svg.contains("eeva-seq") && svg.contains("hits per transaction"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "a store was left");
}
