//! Backups to a folder.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use eeva_proto::*;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde_json::Value;

use crate::support::grpc::*;

fn back_up(server: &Server, repo: &Path) -> Value {
    json(server.command("backup").arg("--to").arg(repo))
}

/// A server with this many pages, and a repository with one backup of them.
async fn backed_up(pages: u64) -> (Server, Stub, PathBuf) {
    let (server, stub) = filled(&[], pages).await;
    let repo = server.scratch("backups");
    back_up(&server, &repo);
    (server, stub, repo)
}

fn backup_failure(server: &Server, repo: &Path) -> String {
    failure_of(server.command("backup").arg("--to").arg(repo))
}

fn files_in(folder: PathBuf) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

#[tokio::test]
async fn every_backup_restores_exactly_through_truncation_regrowth_and_drops() {
    let (server, mut stub) = filled(&[], 1100).await;
    let repo = server.scratch("new/backups");
    let mut rng = SmallRng::seed_from_u64(1);
    let mut history = Vec::new();
    assert_eq!(back_up(&server, &repo)["copied_pages"], 1100);
    assert_eq!(back_up(&server, &repo)["copied_pages"], 0);
    let mut extra = None;
    for stamp in 2..6 {
        let resizes = [rng.random_range(0..600), 1 << 40].map(|page_count| Resize {
            table: 1,
            page_count,
            length: None,
        });
        let mut commit =
            CommitRequest { resizes: resizes.into(), ..writing([stamp, 700, 1 << 39], stamp) };
        let added = create(&mut stub, &format!("table {stamp}")).await.unwrap().id;
        commit.writes.push(Write { table: added, ..commit.writes[0].clone() });
        stub.commit(commit).await.unwrap();
        if let Some(table) = extra.replace(added) {
            drop_table(&mut stub, table).await;
        }
        let summary = back_up(&server, &repo);
        assert_eq!(summary["copied_pages"], 4);
        history.push((summary["version"].to_string(), contents(&mut stub).await));
    }
    for (version, wanted) in &history {
        let copy = restored(&repo, &["--backup-version", version]);
        assert!(contents_of(&copy).await == *wanted, "version {version}");
    }

    let copy = restored(&repo, &[]);
    let version = commit(&mut self::stub(&copy).await, writing([0], 9)).await;
    assert_eq!(version, history.last().unwrap().0.parse::<u64>().unwrap() + 1);
    assert!(backup_failure(&copy, &repo).contains("another store's"));
}

#[tokio::test]
async fn a_backup_holds_only_commits_that_survive_a_crash() {
    let (mut server, mut stub) = filled(&[], 1).await;
    stub.commit(buffered(writing([0], 2))).await.unwrap();
    back_up(&server, &server.scratch("backups"));
    server.restart();
    let copy = restored(&server.scratch("backups"), &[]);
    assert!(contents_of(&copy).await == contents_of(&server).await);
}

#[tokio::test]
async fn an_interrupted_backup_harms_no_earlier_one() {
    let (server, mut stub, repo) = backed_up(10).await;
    let wanted = contents(&mut stub).await;
    stub.commit(writing(0..20, 2)).await.unwrap();
    back_up(&server, &repo);
    // As if it had been killed while writing its manifest, under the name of an unfinished upload.
    let manifest = files_in(repo.join("manifests")).pop().unwrap();
    fs::rename(&manifest, format!("{}#1", manifest.display())).unwrap();
    assert!(contents_of(&restored(&repo, &[])).await == wanted);
    assert_eq!(back_up(&server, &repo)["copied_pages"], 20);
}

#[tokio::test]
async fn damage_is_found_and_the_next_backup_replaces_what_is_missing() {
    let (server, _, repo) = backed_up(10).await;
    let target = server.scratch("restored");
    for folder in ["manifests", "chunks"] {
        let file = files_in(repo.join(folder)).remove(0);
        let whole = fs::read(&file).unwrap();
        fs::write(&file, [&whole[..20], &[!whole[20]], &whole[21..]].concat()).unwrap();
        assert!(failure_of(&mut restore(&repo, &target)).contains("fails its checksum"));
        assert!(!target.join("eeva.data").exists());
        fs::write(&file, whole).unwrap();
    }
    fs::remove_file(&files_in(repo.join("chunks"))[0]).unwrap();
    assert!(failure_of(&mut restore(&repo, &target)).contains("is missing"));
    assert_eq!(back_up(&server, &repo)["copied_pages"], 10);
    succeeds(&mut restore(&repo, &target));
}

fn damage_first_chunk(repo: &Path) -> PathBuf {
    let chunk = files_in(repo.join("chunks")).remove(0);
    let mut bytes = fs::read(&chunk).unwrap();
    bytes[20] ^= 1;
    fs::write(&chunk, bytes).unwrap();
    chunk
}

fn backups(verb: &str, repo: &Path, flags: &[&str]) -> (bool, Value) {
    let output =
        eeva().args(["backups", verb, "--json", "--from"]).arg(repo).args(flags).output().unwrap();
    (output.status.success(), serde_json::from_slice(&output.stdout).unwrap_or_default())
}

#[tokio::test]
async fn verify_finds_a_flipped_byte_and_the_next_backup_repairs_every_backup() {
    let (server, mut stub, repo) = backed_up(10).await;
    let chunk = damage_first_chunk(&repo);
    let (is_sound, report) = backups("verify", &repo, &[]);
    assert!(!is_sound && report[0]["problems"][0].as_str().unwrap().contains("fails its checksum"));

    stub.commit(writing([10], 2)).await.unwrap();
    assert_eq!(back_up(&server, &repo)["copied_pages"], 11);
    // The damaged copy goes only while its replacement is whole.
    let hash = |file: &Path| file.file_name().unwrap().as_encoded_bytes()[..32].to_vec();
    let is_replacement = |file: &PathBuf| *file != chunk && hash(file) == hash(&chunk);
    let replacement = files_in(repo.join("chunks")).into_iter().find(is_replacement).unwrap();
    let whole = fs::read(&replacement).unwrap();
    for (bytes, removed) in [(vec![0; whole.len()], 0), (whole, 1)] {
        fs::write(&replacement, bytes).unwrap();
        assert_eq!(backups("prune", &repo, &["--keep-last", "2"]).1["removed_chunks"], removed);
    }
    assert!(backups("verify", &repo, &[]).0 && !chunk.exists());
    assert_eq!(stamps_of(&restored(&repo, &["--backup-version", "2"]), 0..10).await, [1; 10]);
}

#[tokio::test]
async fn prune_keeps_the_latest_whole_backups_and_frees_the_rest() {
    let (server, mut stub) = filled(&[], 10).await;
    let repo = server.scratch("backups");
    let mut chunks = Vec::new();
    for stamp in 2..6 {
        stub.commit(writing(0..10, stamp)).await.unwrap();
        let time = back_up(&server, &repo)["time"].clone();
        assert_eq!(backups("list", &repo, &[]).1.as_array().unwrap().last().unwrap()["time"], time);
        chunks
            .extend(files_in(repo.join("chunks")).into_iter().find(|file| !chunks.contains(file)));
    }
    fs::remove_file(&chunks[3]).unwrap();
    assert!(!backups("prune", &repo, &["--keep-last", "0"]).0);
    for flags in [&["--keep-last", "1", "--dry-run"][..], &["--keep-last", "1"]] {
        assert_eq!(files_in(repo.join("chunks")).len(), 3);
        let (_, pruned) = backups("prune", &repo, flags);
        assert_eq!(pruned["kept_versions"], serde_json::json!([5, 6]));
        assert_eq!(pruned["removed_chunks"], 2);
    }
    assert_eq!(files_in(repo.join("chunks")), [chunks[2].clone()]);
    assert!(backups("verify", &repo, &["--backup-version", "5"]).0);
}

#[tokio::test]
async fn neither_a_lost_marker_nor_a_foreign_file_stops_a_restore_or_a_backup() {
    let (server, mut stub) = filled(&[], 10).await;
    let repo = server.scratch("backups");
    fs::create_dir_all(repo.join(".snapshot")).unwrap();
    back_up(&server, &repo);
    for foreign in
        ["manifests/2026-notes.txt", "manifests/99999999999999999999-x", "chunks/\n", "README"]
    {
        fs::write(repo.join(foreign), "words").unwrap();
    }
    fs::remove_file(repo.join("eeva-backup.json")).unwrap();
    let copy = restored(&repo, &[]);
    assert!(contents_of(&copy).await == contents(&mut stub).await);
    assert!(backup_failure(&copy, &repo).contains("another store's"));
    assert_eq!(back_up(&server, &repo)["copied_pages"], 0);
    assert!(backups("prune", &repo, &["--keep-last", "1"]).0 && repo.join("chunks/\n").exists());
}

#[tokio::test]
async fn after_a_rollback_of_the_stores_files_a_backup_is_right_or_refused() {
    let (mut server, _) = filled(&[], 0).await;
    let repo = server.scratch("backups");
    let data = server.data_dir().join("eeva.data");
    server.stop();
    let earlier = fs::read(&data).unwrap();
    server.restart();
    stub(&server).await.commit(writing(0..8, 1)).await.unwrap();
    back_up(&server, &repo);
    server.stop();
    fs::write(&data, earlier).unwrap();
    fs::remove_file(data.with_extension("log")).unwrap();
    server.restart();

    let mut stub = stub(&server).await;
    for (commit, cause) in
        [(writing(0..8, 2), "ahead of the store"), (writing([8], 2), "other contents")]
    {
        assert!(backup_failure(&server, &repo).contains(cause));
        stub.commit(commit).await.unwrap();
    }
    assert_eq!(back_up(&server, &repo)["copied_pages"], 9);
    assert!(contents_of(&restored(&repo, &[])).await == contents(&mut stub).await);
}

/// A copy of a fixture's repository. The restored store stands in for the one that made its backups.
async fn old_repository(format: u32) -> (Server, Stub, PathBuf) {
    let source = fixture(&format!("backup-format-{format}"));
    let server = restored(&source, &[]);
    let repo = server.scratch("backups");
    let mut stub = stub(&server).await;
    succeeds(Command::new("cp").arg("-r").arg(&source).arg(&repo));
    let id = stub.get_info(GetInfoRequest {}).await.unwrap().into_inner().store_id;
    let marker = format!(r#"{{"format":{format},"store_id":"{id:x}"}}"#);
    fs::write(repo.join("eeva-backup.json"), marker).unwrap();
    (server, stub, repo)
}

/// The files of this backup never change: every release must restore them.
#[tokio::test]
async fn a_repository_of_format_3_restores_and_takes_further_backups() {
    let (server, mut stub, repo) = old_repository(3).await;
    let old = contents(&mut stub).await;
    let stamps =
        old.iter().map(|(table, pages)| (&*table.name, pages.iter().map(stamp_of).collect()));
    let wanted = [("table", vec![1, 2, 3]), ("fork", vec![1, 2, 3]), ("other", vec![4])];
    assert_eq!(Vec::from_iter(stamps), wanted);
    let summary = back_up(&server, &repo);
    assert_eq!((&summary["named_snapshots"], &summary["copied_pages"]), (&1.into(), &0.into()));
    // Earlier releases would restore without the lengths, and must refuse the repository.
    assert!(fs::read_to_string(repo.join("eeva-backup.json")).unwrap().contains(r#""format":4"#));

    replace(&mut stub, old[2].0.id, "fork").await;
    let table = old[0].0.id;
    let resizes = vec![Resize { table, page_count: 3, length: Some(2 * PAGE_BYTES as u64 + 1) }];
    let discards = vec![Discard { table, first_page: 1, page_count: 1 }];
    commit(&mut stub, CommitRequest { resizes, discards, ..Default::default() }).await;
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 0);
    let first = summary["version"].to_string();
    assert!(contents_of(&restored(&repo, &["--backup-version", &first])).await == old);
    assert!(backups("prune", &repo, &["--keep-last", "1"]).0 && backups("verify", &repo, &[]).0);
    assert!(contents_of(&restored(&repo, &[])).await == contents(&mut stub).await);
}

#[tokio::test]
async fn a_repository_of_format_1_takes_further_backups() {
    let (server, mut stub, repo) = old_repository(1).await;
    stub.commit(writing([1], 3)).await.unwrap();
    assert_eq!(back_up(&server, &repo)["copied_pages"], 1);
    assert_eq!(backups("verify", &repo, &[]).1.as_array().unwrap().len(), 3);
    assert!(backups("prune", &repo, &["--keep-last", "1"]).0);
    assert!(contents_of(&restored(&repo, &[])).await == contents(&mut stub).await);
}

#[tokio::test]
async fn a_backup_outlives_the_drop_of_a_table_larger_than_the_snapshot_space() {
    let (server, mut stub) = filled(&["--snapshot-space", "1MiB"], 6000).await;
    let repo = server.scratch("backups");
    let wanted = contents(&mut stub).await;
    let client = eeva_client::Client::connect(&*server.address).await.unwrap();
    let opened =
        eeva_backup::Repository::open(repo.to_str().unwrap(), &Default::default()).await.unwrap();
    let mut drop_table = Some(server.command("drop --table table"));
    let drop_once = |_, _| {
        if let Some(mut command) = drop_table.take() {
            succeeds(&mut command);
        }
    };
    eeva_backup::back_up(&client, &opened, drop_once).await.unwrap();
    assert!(contents_of(&restored(&repo, &[])).await == wanted);
}

#[tokio::test]
async fn repositories_and_directories_that_hold_something_else_are_refused() {
    let (mut server, _) = filled(&[], 1).await;
    let repo = server.scratch("backups");
    let store = server.data_dir();
    assert!(backup_failure(&server, &store).contains("not empty"));
    assert!(failure_of(&mut server.command("backup --to ftp://127.0.0.1/x")).contains("s3://"));
    assert!(failure_of(&mut restore(&repo, &server.scratch("x"))).contains("no complete backup"));
    back_up(&server, &repo);
    assert!(failure_of(&mut restore(&repo, &store)).contains("another eeva is using"));
    server.kill();
    assert!(failure_of(&mut restore(&repo, &store)).contains("already holds a store"));
    fs::write(repo.join("eeva-backup.json"), r#"{"format": 5}"#).unwrap();
    assert!(failure_of(&mut restore(&repo, &server.scratch("x"))).contains("format version 5"));
}

/// The files of this backup never change: every release must restore them.
#[tokio::test]
async fn format_1_restores() {
    let repo = fixture("backup-format-1");
    let found = contents_of(&restored(&repo, &[])).await;
    let [(table, pages)] = &found[..] else { panic!("{} tables", found.len()) };
    assert_eq!((table.id, &*table.name, table.page_count, table.version), (1, "table", 10, 3));
    let pages: Vec<_> =
        pages.iter().map(|page| (page.number, page.version, stamp_of(page))).collect();
    assert_eq!(pages, [(0, 2, 1), (1, 3, 2), (2, 2, 1), (9, 3, 2)]);
}

/// Two pages that differ, and have the same 32-bit checksum.
fn colliding_pages() -> [bytes::Bytes; 2] {
    let page = |counter: u64| [&counter.to_le_bytes()[..], &[0; PAGE_BYTES - 8]].concat();
    let mut seen = std::collections::HashMap::new();
    let mut pairs = (1..).filter_map(|counter| {
        let checksum = twox_hash::XxHash3_64::oneshot(&page(counter)) as u32;
        Some([seen.insert(checksum, counter)?, counter])
    });
    pairs.next().unwrap().map(|counter| page(counter).into())
}

async fn fork(stub: &mut Stub, table: u32, name: &str, snapshot: u64) -> u32 {
    let forks = vec![TableFork { table, name: name.into() }];
    stub.fork(ForkRequest { forks, snapshot, ..Default::default() })
        .await
        .unwrap()
        .into_inner()
        .tables[0]
        .id
}

async fn drop_table(stub: &mut Stub, table: u32) {
    stub.drop_table(DropTableRequest { table, ..Default::default() }).await.unwrap();
}

async fn replace(stub: &mut Stub, source: u32, name: &str) {
    let forks = vec![TableFork { table: source, name: name.into() }];
    stub.fork(ForkRequest { forks, replace: true, ..Default::default() }).await.unwrap();
}

/// Forks table 1, and commits colliding pages as page 0 of the two. Returns the fork.
async fn fork_with_a_collision(stub: &mut Stub) -> u32 {
    let twin = fork(stub, 1, "twin", 0).await;
    let writes = [1, twin].into_iter().zip(colliding_pages());
    let writes = writes.map(|(table, data)| Write { table, page: 0, data }).collect();
    commit(stub, CommitRequest { writes, ..Default::default() }).await;
    twin
}

async fn assert_restores_exactly(server: &Server, repo: &Path) -> Value {
    let summary = back_up(server, repo);
    let copy = restored(repo, &[]);
    assert!(contents_of(&copy).await == contents_of(server).await);
    summary
}

#[tokio::test]
async fn family_members_keep_their_own_pages_when_version_and_checksum_agree() {
    let (server, mut stub) = filled(&[], 50).await;
    let repo = server.scratch("backups");
    let other_repo = server.scratch("other");
    let twin = fork_with_a_collision(&mut stub).await;
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 51);
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 0);

    // One repository learns only of the first of the two. Then only the second is left, under a new id.
    let open = stub.open_snapshot(OpenSnapshotRequest::default()).await.unwrap().into_inner();
    drop_table(&mut stub, twin).await;
    back_up(&server, &other_repo);
    fork(&mut stub, twin, "revived", open.snapshot).await;
    drop_table(&mut stub, 1).await;
    assert_eq!(assert_restores_exactly(&server, &other_repo).await["copied_pages"], 1);
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 0);
}

#[tokio::test]
async fn a_replaced_table_gets_its_new_page_when_version_and_checksum_agree() {
    let (server, mut stub) = filled(&[], 50).await;
    let repo = server.scratch("backups");
    let twin = fork_with_a_collision(&mut stub).await;
    // The repository learns only of the page that table 1 has first.
    let open = stub.open_snapshot(OpenSnapshotRequest::default()).await.unwrap().into_inner();
    drop_table(&mut stub, twin).await;
    back_up(&server, &repo);
    let revived = fork(&mut stub, twin, "revived", open.snapshot).await;
    replace(&mut stub, revived, "table").await;
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 1);
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 0);
}

#[tokio::test]
async fn a_restored_store_gives_no_new_table_the_id_of_a_dropped_source() {
    let (server, mut stub, repo) = backed_up(1).await;
    let source = create(&mut stub, "source").await.unwrap().id;
    replace(&mut stub, source, "table").await;
    drop_table(&mut stub, source).await;
    assert_restores_exactly(&server, &repo).await;
    let copy = restored(&repo, &[]);
    assert!(create(&mut self::stub(&copy).await, "new").await.unwrap().id > source);
}

#[tokio::test]
async fn a_huge_discard_is_backed_up_without_listing_its_pages() {
    let (server, mut stub, repo) = backed_up(10).await;
    commit(&mut stub, writing([1 << 30, 1 << 31], 2)).await;
    fork(&mut stub, 1, "before", 0).await;
    let discards = vec![Discard { table: 1, first_page: 5, page_count: 1 << 30 }];
    commit(&mut stub, CommitRequest { discards, ..Default::default() }).await;
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 2);
}

#[tokio::test]
async fn a_table_that_is_reset_to_the_past_of_a_remote_shares_its_old_pages() {
    let remote = tempfile::tempdir().unwrap();
    let (server, mut stub) = filled(&[&remote_flag(remote.path())], 10).await;
    let repo = server.scratch("backups");
    succeeds(&mut server.command("snapshot create kept"));
    let version = commit(&mut stub, writing(0..3, 2)).await;
    commit(&mut stub, writing(0..20, 3)).await;
    assert_eq!(back_up(&server, &repo)["copied_pages"], 30);
    let forks = ["table", "copy"].map(|name| TableFork { table: 1, name: name.into() }).into();
    let at = Some(Moment { at: Some(moment::At::Version(version)) });
    stub.fork(ForkRequest { forks, at, replace: true, ..Default::default() }).await.unwrap();
    let summary = assert_restores_exactly(&server, &repo).await;
    assert_eq!((&summary["pages"], &summary["copied_pages"]), (&13.into(), &3.into()));
}

#[tokio::test]
async fn restore_points_are_not_backed_up() {
    let (server, mut stub) = filled(&["--retain", "1h"], 10).await;
    let empty = create(&mut stub, "empty").await.unwrap().id;
    replace(&mut stub, empty, "table").await;
    let summary = assert_restores_exactly(&server, &server.scratch("backups")).await;
    assert_eq!((&summary["named_snapshots"], &summary["pages"]), (&0.into(), &0.into()));
}

#[tokio::test]
async fn a_backup_finds_a_corrupt_chunk_and_sends_it_again() {
    let (server, mut stub, repo) = backed_up(50).await;
    damage_first_chunk(&repo);
    stub.commit(writing([0], 2)).await.unwrap();
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 50);
}

#[tokio::test]
async fn a_damaged_page_is_marked_as_lost_and_all_else_is_saved() {
    let (mut server, mut stub) = filled(&["--warm-restart", "off"], 50).await;
    let repo = server.scratch("backups");
    let whole = back_up(&server, &repo)["version"].clone();
    stub.commit(writing([7], 2)).await.unwrap();
    stub.commit(writing([6, 8], 3)).await.unwrap();
    assert!(server.stop().success());
    damage_page(&server, 2);
    server.restart();
    for _ in 0..2 {
        let message = backup_failure(&server, &repo);
        assert!(message.contains("all but 1 page"), "{message}");
        assert!(message.contains("page 7 of table \"table\""), "{message}");
    }
    assert_eq!(backups("prune", &repo, &["--keep-last", "1"]).1["kept_versions"][0], whole);

    let directory = tempfile::tempdir().unwrap();
    assert!(failure_of(&mut restore(&repo, &directory.path().join("store"))).contains("page 7"));
    let copy = Server::start_in(directory, &[], |_| {});
    let mut restored = self::stub(&copy).await;
    assert_eq!(stamps(&mut restored, [5, 6, 8]).await.unwrap(), [1, 3, 3]);
    assert_status(stamps(&mut restored, [7]).await, tonic::Code::DataLoss, "page 7");

    self::stub(&server).await.commit(writing([7], 4)).await.unwrap();
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 1);
}

#[tokio::test]
async fn a_backup_does_not_trust_what_format_2_stored_for_a_fork() {
    let (server, mut stub) = filled(&[], 50).await;
    let repo = server.scratch("backups");
    fork_with_a_collision(&mut stub).await;
    back_up(&server, &repo);

    // As format 2 wrote it: with short checksums, and the source's page instead of the fork's.
    let path = files_in(repo.join("manifests")).remove(0);
    let json = zstd::decode_all(&*fs::read(&path).unwrap()).unwrap();
    let mut manifest: Value = serde_json::from_slice(&json).unwrap();
    manifest["format"] = 2.into();
    manifest["tables"][1]["runs"][0] = manifest["tables"][0]["runs"][0].clone();
    for checksum in manifest["chunks"][0]["page_checksums"].as_array_mut().unwrap() {
        *checksum = (checksum.as_u64().unwrap() as u32).into();
    }
    let packed = zstd::encode_all(manifest.to_string().as_bytes(), 1).unwrap();
    let stem = path.to_str().unwrap().rsplit_once('-').unwrap().0;
    fs::write(format!("{stem}-{:032x}", twox_hash::XxHash3_128::oneshot(&packed)), packed).unwrap();
    fs::remove_file(&path).unwrap();
    assert_eq!(assert_restores_exactly(&server, &repo).await["copied_pages"], 1);
}
