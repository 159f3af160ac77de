//! `eeva sim`, as a user runs it.

use std::{fs, path::Path, process::Command};

use eeva_testkit::process::{eeva, failure_of, succeeds};
use serde_json::{Value, json};

fn sim(folder: &Path, args: &str) -> Command {
    let mut command = eeva();
    command.current_dir(folder).arg("sim").args(args.split(' '));
    command
}

fn stdout(folder: &Path, args: &str) -> String {
    succeeds(&mut sim(folder, args))
}

#[test]
fn a_generated_trace_replays_as_json_csv_and_a_plot() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for file in ["loop.csv", "loop.csv.gz", "loop.csv.zst"] {
        stdout(folder, &format!("generate worst-case --queries 1000 --out {file}"));
        let args = format!(
            "run {file} --policy lru,belady --frames 20,50% --json --plot out.svg --replace"
        );
        let outcomes: Value = serde_json::from_str(&stdout(folder, &args)).unwrap();
        let expected = json!({
            "policy": "belady", "frames": 50, "requests": 1000, "misses": 550, "miss_ratio": 0.55,
            "cost": 0.55, "get_misses": 550, "scan_misses": 0, "write_misses": 0, "write_backs": 0,
            "io_ratio": 0.55,
        });
        assert_eq!(outcomes[3], expected);
    }
    assert!(fs::read_to_string(folder.join("out.svg")).unwrap().contains("belady"));
    let csv = stdout(folder, "run loop.csv --policy lru --frames 100% --csv");
    assert_eq!(csv.lines().nth(1), Some("lru,100,1000,100,0.100000,0.100000,100,0,0,0,0.100000"));
    assert_eq!(
        stdout(folder, "run loop.csv --policy lru --frames 400KB --page-size 4k --csv"),
        csv
    );
}

#[test]
fn a_trace_gets_advice_if_it_is_long_enough() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    stdout(folder, "generate worst-case --queries 1000 --out short.csv");
    assert!(stdout(folder, "advise short.csv").contains("too little traffic"));
    assert_eq!(stdout(folder, "advise short.csv --json").trim(), "[]");
    // Ten passes over 2,000 pages.
    stdout(folder, "generate worst-case --queries 20000 --out long.csv");
    let text = stdout(folder, "advise long.csv --policy lru --frames 512");
    assert!(text.contains("now 100.0%") && text.contains("A pool of 16.0 MiB would"), "{text}");
}

#[test]
fn the_seed_decides_the_trace() {
    let generate =
        |seed| stdout(Path::new("."), &format!("generate shifting --queries 99 --seed {seed}"));
    assert_eq!(generate(1), generate(1));
    assert_ne!(generate(1), generate(2));
}

#[test]
fn mistakes_are_explained() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("bad.csv"), "op,table,page\nget,1,x\n").unwrap();
    for (args, message) in [
        ("run bad.csv", "bad.csv: line 2: the page is \"x\""),
        ("run absent.csv", "absent.csv: No such file"),
        ("run bad.csv --policy mru", "choose from eeva-seq"),
        ("run bad.csv --frames 0", "a positive number of frames"),
        ("run bad.csv --frames 64k", "such as 64MiB"),
        ("run bad.csv --alpha -1", "alpha is -1"),
        ("run bad.csv --beta 1 --cost-model load=2", "leave out either"),
        ("run bad.csv --plot out.png", "ends in .svg"),
        ("generate ablation --scan-probability 2", "from 0 to 1"),
    ] {
        let stderr = failure_of(&mut sim(folder.path(), args));
        assert!(stderr.contains(message), "{args}: {stderr}");
    }
}

#[test]
fn paper_writes_every_figure() {
    let folder = tempfile::tempdir().unwrap();
    let tables = stdout(folder.path(), "paper --out figures --queries 300 --seeds 2");
    let figures = 4 * 3 + 1 + 4 + 2;
    assert_eq!(tables.matches("## ").count(), figures);
    assert_eq!(fs::read_dir(folder.path().join("figures")).unwrap().count(), 2 * figures + 1);
    assert!(!tables.contains("NaN"));
}
