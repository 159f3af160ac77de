//! Kernels and file systems that refuse things.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::{self, Permissions},
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::Path,
    process::{Command, Stdio},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use eeva_proto::*;
use rustix::process::{Resource, Rlimit, prlimit};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use tonic::Code;

use crate::{server::startup::refusal, support::grpc::*};

/// Runs `work` on a thread whose children get EPERM from `syscall`, as under Docker.
fn denying<T: Send>(syscall: i64, work: impl FnOnce() -> T + Send) -> T {
    let rules = BTreeMap::from([(syscall, Vec::new())]);
    let deny = SeccompAction::Errno(libc::EPERM as u32);
    let arch = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, deny, arch);
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    let filtered = || {
        seccompiler::apply_filter(&program).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

async fn assert_works(server: &Server) -> GetInfoResponse {
    let mut stub = stub(server).await;
    create(&mut stub, "table").await.unwrap();
    stub.commit(writing(0..300, 1)).await.unwrap();
    stub.commit(writing([300], 1)).await.unwrap();
    assert_eq!(stamps(&mut stub, 0..301).await.unwrap(), [1; 301]);
    stub.get_info(GetInfoRequest {}).await.unwrap().into_inner()
}

#[tokio::test]
async fn a_ban_on_io_uring_gives_one_warning_or_a_refusal() {
    let names_both_causes =
        |text: &str| text.contains("seccomp") && text.contains("io_uring_disabled");
    for syscall in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let server = denying(syscall, || Server::start(&["--pool-size", "1MiB"]));
        assert_eq!(assert_works(&server).await.io_backend, "sync");
        assert_eq!(server.log().lines().filter(|line| names_both_causes(line)).count(), 1);
        let message = denying(syscall, || refusal(&server.scratch("other"), &["--io", "uring"]));
        assert!(names_both_causes(&message));
    }
}

#[tokio::test]
async fn a_low_limit_on_locked_memory_does_not_matter() {
    let directory = tempfile::tempdir().unwrap();
    let server = Server::start_in(directory, &["--pool-size", "1MiB"], |command| {
        *command = with_limits("ulimit -l 0 &&", command.get_program(), command);
        command.stdout(Stdio::piped()).stderr(Stdio::null());
    });
    assert_works(&server).await;
}

/// Runs `program` with the arguments and variables of `command`, after the shell commands `limits`.
fn with_limits(limits: &str, program: impl AsRef<OsStr>, command: &Command) -> Command {
    let mut limited = Command::new("sh");
    limited.args(["-c", &format!("{limits} exec \"$0\" \"$@\"")]);
    limited.arg(program).args(command.get_args());
    limited.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    limited
}

/// Limits bind root loosely, so root runs `command` as a new user, who gets a copy of the binary.
fn unprivileged(directory: &Path, limits: &str, command: &Command) -> Command {
    static NEXT_USER: AtomicU32 = AtomicU32::new(0);
    if !rustix::process::geteuid().is_root() {
        return with_limits(limits, command.get_program(), command);
    }
    let user = 1_000_000 + std::process::id() * 16 + NEXT_USER.fetch_add(1, Relaxed);
    fs::set_permissions(directory, Permissions::from_mode(0o777)).unwrap();
    // Another process makes the copy, so that no child of this one inherits it open for writing.
    succeeds(Command::new("cp").arg(command.get_program()).arg(directory));
    let mut limited = with_limits(limits, directory.join("eeva"), command);
    limited.uid(user).gid(user);
    limited
}

fn start_unprivileged(limits: &str, flags: &[&str]) -> Server {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().to_owned();
    Server::start_in(directory, flags, |command| {
        *command = unprivileged(&path, limits, command);
        command.stdout(Stdio::piped()).stderr(fs::File::create(path.join("stderr")).unwrap());
    })
}

#[tokio::test]
async fn threads_without_a_ring_are_reported_once_and_truly() {
    let server = start_unprivileged("ulimit -l 64 &&", &["--pool-size", "1MiB"]);
    let backend = assert_works(&server).await.io_backend;
    let rings = fs::read_dir(format!("/proc/{}/fd", server.pid().as_raw_pid())).unwrap();
    let rings = rings.filter_map(|fd| fs::read_link(fd.ok()?.path()).ok());
    let rings = rings.filter(|target| target.to_string_lossy().contains("io_uring")).count();
    // Some kernels do not count rings as locked memory, and some allow none.
    let (expected, warnings) = match rings {
        0 => ("sync", 0),
        1..4 => ("mixed", 1),
        _ => ("uring", 0),
    };
    assert_eq!((&*backend, server.log().matches("ulimit -l").count()), (expected, warnings));
}

#[tokio::test]
async fn a_limit_on_threads_stops_neither_commits_nor_a_clean_exit() {
    let mut server = start_unprivileged("", &["--pool-size", "1MiB"]);
    let pid = server.pid().as_raw_pid().to_string();
    let user = server.data_dir().metadata().unwrap();
    let mut limit = Command::new("prlimit");
    limit.uid(user.uid()).gid(user.gid()).args(["--nproc=1", "--pid", &pid]);
    succeeds(&mut limit);
    assert_works(&server).await;
    stub(&server).await.checkpoint(CheckpointRequest {}).await.unwrap();
    assert_eq!(server.metric("eeva_tables "), 1.0);
    assert!(server.stop().success());
}

#[tokio::test]
async fn writes_that_cannot_sync_themselves_are_synced_apart() {
    let flags = ["--pool-size", "1MiB", "--io", "sync"];
    let mut server = denying(libc::SYS_pwritev2, || Server::start(&flags));
    assert_works(&server).await;
    server.restart();
    assert_eq!(stamps_of(&server, 0..301).await, [1; 301]);
}

#[tokio::test]
async fn check_needs_no_permission_to_write() {
    let (mut server, _) = filled(&[], 10).await;
    server.kill();
    let store = server.data_dir();
    let scratch = server.scratch("");
    for (name, mode) in [("eeva.data", 0o444), ("eeva.log", 0o444), ("", 0o755)] {
        fs::set_permissions(store.join(name), Permissions::from_mode(mode)).unwrap();
    }
    let output = unprivileged(&scratch, "", eeva().args(["check", "--data-dir"]).arg(&store))
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("10 pages in 1 table"), "{output:?}");
}

#[tokio::test]
async fn a_truncated_wal_is_refused_with_a_flag_that_works() {
    let (mut server, mut stub) = filled(&[], 10).await;
    stub.commit(writing(0..200, 2)).await.unwrap();
    server.kill();
    let log = fs::File::options().write(true).open(server.data_dir().join("eeva.log")).unwrap();
    log.set_len(1 << 20).unwrap();
    assert!(refusal(&server.data_dir(), &[]).contains("--accept-loss-after 2`"));
    let store = format!("--data-dir={}", server.data_dir().display());
    let accepted = Server::start(&["--accept-loss-after=2", &store]);
    assert_eq!(stamps_of(&accepted, 0..10).await, [1; 10]);
}

#[tokio::test]
async fn a_file_that_cannot_grow_shows_in_health_until_it_can() {
    let (server, mut stub) = filled(&[], 10).await;
    let mut next_status = watch_health(&server, "eeva.v1.PageService").await;
    assert_eq!(next_status().await, ServingStatus::Serving);
    let limit_size = |current| {
        prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current, maximum: None }).unwrap()
    };

    limit_size(Some(20 << 20));
    let mut end = 10;
    while stub.commit(writing(end..end + 16, 1)).await.is_ok() {
        end += 16;
    }
    let refused = stub.commit(writing(end..end + 16, 1)).await;
    assert_status(refused, Code::ResourceExhausted, "disk is full");
    assert_eq!(next_status().await, ServingStatus::NotServing);
    assert_eq!(stamps(&mut stub, [0, end - 1]).await.unwrap(), [1, 1]);
    limit_size(None);
    assert_eq!(next_status().await, ServingStatus::Serving);
    stub.commit(writing(end..end + 16, 1)).await.unwrap();
}

#[tokio::test]
async fn a_failed_write_to_the_wal_stops_the_server() {
    let (mut server, mut stub) = filled(&[], 10).await;
    prlimit(Some(server.pid()), Resource::Fsize, Rlimit { current: Some(8192), maximum: None })
        .unwrap();
    assert_status(stub.commit(writing([0], 2)).await, Code::Unavailable, "");
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("could not sync the log"));
    server.restart();
    assert_eq!(stamps_of(&server, 0..10).await, [1; 10]);
}

#[tokio::test]
async fn a_damaged_page_is_data_loss_and_check_names_it() {
    let (mut server, mut stub) = filled(&[], 10).await;
    stub.commit(writing([4], 0xdead_beef)).await.unwrap();
    drop(stub);
    server.kill();
    server.restart();
    server.kill();
    damage_page(&server, 0xdead_beef);

    let check = |server: &Server| {
        eeva().args(["check", "--json", "--data-dir"]).arg(server.data_dir()).output().unwrap()
    };
    let output = check(&server);
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let damaged = serde_json::json!([{"id": 1, "name": "table", "pages": [4]}]);
    assert_eq!(report["damaged_tables"], damaged);
    assert_eq!(output.status.code(), Some(1));
    server.restart();
    let mut stub = self::stub(&server).await;
    assert_status(stamps(&mut stub, 0..10).await, Code::DataLoss, "page 4 of table 1");
    assert_eq!(stamps(&mut stub, [3, 5]).await.unwrap(), [1, 1]);
    stub.commit(writing([4], 2)).await.unwrap();
    server.kill();
    assert!(check(&server).status.success());
}
