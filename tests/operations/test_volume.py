"""Volumes on real mounts."""

import errno
import fcntl
import importlib
import json
import mmap
import os
import re
import resource
import shutil
import subprocess
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from conftest import EEVA, REPOSITORY, eventually, run, status_page

mounts = importlib.import_module("mounts")
postgres = importlib.import_module("postgres")
MIB = 1 << 20


@pytest.fixture
def server(tmp_path):
    with mounts.serving(EEVA, tmp_path / "store", "--pool-size=8MiB", "--retain=1h") as started:
        yield started


@pytest.fixture
def root(tmp_path):
    return tmp_path / "with space, and comma"


def eeva(server, *words, **options):
    return run(EEVA, *words, f"--server={server.address}", **options)


def refusal(server, *words):
    done = eeva(server, *words, check=False)
    assert done.returncode == 1, done.stdout
    return done.stderr


def write_synced(path, data):
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file)


def errno_of(call):
    try:
        call()
    except OSError as error:
        return error.errno
    return None


def test_the_readme_runs_postgres_without_root(server):
    readme = (REPOSITORY / "README.md").read_text()
    lines = re.search(r"## PostgreSQL on a volume.*?```sh\n(.*?)```", readme, re.DOTALL)[1]
    with postgres.scratch_folder() as folder:
        shutil.copy(EEVA, folder)
        postgres.make_own_folder(folder / "home")
        command = ["bash", "-ec", f"{lines}\nwait"]
        if postgres.USER:
            # As on a desktop, every user may open the device. The processes end with the namespace.
            setup = "mount -t tmpfs none /mnt && mknod -m 666 /mnt/fuse c 10 229"
            switch = f'exec setpriv --reuid={postgres.USER} --regid=nogroup --clear-groups "$@"'
            script = f"{setup} && mount --bind /mnt/fuse /dev/fuse && {switch}"
            namespaces = ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child"]
            command = [*namespaces, "sh", "-c", script, "sh", *command]
        environment = {"PATH": f"{folder}:/usr/sbin:/usr/bin", "EEVA_SERVER": server.address}
        output = run(*command, cwd=folder / "home", env=environment, timeout=600).stdout
    assert re.search(r"DROP TABLE\s+count\s+-+\s+500000\n", output)
    assert [row["name"] for row in server.run("volume", "list")] == ["main"]


def test_pgbench_loses_nothing_through_kills_and_a_failover(s3):
    chaos, port = importlib.import_module("volume_chaos"), int(s3.rsplit(":", 1)[1])
    counts = chaos.run(EEVA, port, seed=1, kills=4, failovers=1)
    assert counts["a kill of the mount"] == counts["a kill of the server"] == 2
    assert counts["a failover"] == 1


def test_files_keep_their_kinds_and_attributes_over_an_unmount(server, root):
    def listing():
        fields = "%P %y %m %U %G %n %s %b %T@ %C@ %l\n"
        return sorted(run("find", root, "-printf", fields, errors="replace").stdout.splitlines())

    with mounts.mounted([server], "v", root) as mount:
        (root / "a/b").mkdir(parents=True)
        (root / "a/file").write_text("text")
        os.link(root / "a/file", root / os.fsdecode(b"not \xff text"))
        os.symlink("a/file", root / "link")
        os.mkfifo(root / "fifo", 0o600)
        os.utime(root / "a/file", ns=(1, -1_500_000_001))
        with (root / "sparse").open("wb", buffering=0) as file:
            os.pwrite(file.fileno(), b"x", 1 << 40)
            os.posix_fallocate(file.fileno(), 1 << 40, MIB)
            assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 1 << 40
        before = listing()
        run("fusermount3", "-u", root)
        assert mount.process.wait() == 0
    with mounts.mounted([server], "v", root):
        assert listing() == before
        assert (root / "link").read_text() == "text"
        assert (root / "link").stat().st_mtime_ns == -1_500_000_001
        sparse = (root / "sparse").stat()
        assert (sparse.st_size, sparse.st_blocks) == ((1 << 40) + MIB, 16)
        assert shutil.disk_usage(root).used == 4 * 8192


def test_locks_exclude_and_an_open_file_outlives_its_name(server, root):
    with mounts.mounted([server], "v", root), (root / "file").open("w+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert run("flock", "-n", root / "file", "true", check=False).returncode == 1
        (root / "file").unlink()
        file.write(b"x" * MIB)
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 2, MIB - 1) == b"x"
        file.close()

        def is_freed():
            assert server.run("volume", "list")[0]["bytes"] == 8192

        eventually(is_freed)


def test_sigterm_saves_the_mapped_pages_of_a_file_in_use(server, root):
    with mounts.mounted([server], "v", root) as mount:
        descriptor = os.open(root / "file", os.O_CREAT | os.O_RDWR)
        os.truncate(descriptor, MIB)
        with mmap.mmap(descriptor, MIB) as mapped:
            mapped[-5:] = b"dirty"
            assert mount.stop() == 0
        errno_of(lambda: os.close(descriptor))
        assert not os.path.ismount(root)
    with mounts.mounted([server], "v", root):
        assert (root / "file").read_bytes()[-5:] == b"dirty"


def test_a_detached_mount_leaves_its_successor_mounted(server, root):
    with mounts.mounted([server], "old", root) as old:
        in_use = os.open(root, os.O_PATH)
        run("fusermount3", "-uz", root)
        with mounts.mounted([server], "new", root):
            assert old.stop() == 0
            assert os.path.ismount(root)
        os.close(in_use)


def test_a_write_with_o_sync_survives_a_kill_of_both(server, root):
    with mounts.mounted([server], "v", root) as mount:
        descriptor = os.open(root / "file", os.O_CREAT | os.O_WRONLY | os.O_SYNC)
        os.write(descriptor, b"synced")
        mount.kill()
        server.kill()
        errno_of(lambda: os.close(descriptor))
        server.start()
        mount.start()
        assert (root / "file").read_text() == "synced"


@pytest.mark.parametrize("how", ["take over", "replace"])
def test_a_fenced_mount_fails_even_cached_reads_and_exits_with_the_cause(
    server, root, tmp_path, how
):
    with mounts.mounted([server], "v", root) as old:
        write_synced(root / "file", b"old")
        assert "--take-over" in refusal(server, "mount", "v", tmp_path / "second")
        assert "unmount it first" in refusal(server, "volume", "drop", "v")
        assert "unmount it first" in refusal(server, "drop", "--table=v")
        if how == "replace":
            assert "is mounted" in eeva(server, "volume", "fork", "v", "--as=v", "--replace").stderr
        with mounts.mounted([server], "v", tmp_path / "second", "--take-over"):
            assert errno_of(lambda: write_synced(root / "file", b"lost")) == errno.EIO

            def reads_fail():
                assert errno_of((root / "file").read_bytes) == errno.EIO

            eventually(reads_fail)
            assert (tmp_path / "second/file").read_text() == "old"
        assert old.stop() == 1
        assert ("was replaced" if how == "replace" else "taken") in old.log.read_text()
        assert os.listdir(root) == []


def limit_files(server, size):
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def fill(path):
    """A checkpoint may free a few more pages after the first refusal."""

    def append():
        with path.open("ab", buffering=0) as file:
            for _ in range(200):
                file.write(b"x" * MIB)

    assert [errno_of(append) for _ in range(3)] == [errno.ENOSPC] * 3


def test_a_full_store_gives_enospc_and_removing_a_file_ends_that(server, root):
    limit_files(server, 90 * MIB)
    with mounts.mounted([server], "v", root):
        write_synced(root / "old", b"o" * 16 * MIB)
        fill(root / "filler")
        assert errno_of((root / "directory").mkdir) == errno.ENOSPC
        assert shutil.disk_usage(root).free == 0
        accepted = (root / "filler").stat().st_size
        (root / "old").unlink()
        eventually(lambda: write_synced(root / "new", b"new"))
    with mounts.mounted([server], "v", root):
        assert sorted(os.listdir(root)) == ["filler", "new"]
        assert (root / "filler").read_bytes() == b"x" * accepted


def test_a_full_store_keeps_mapped_pages(server, root):
    limit_files(server, 60 * MIB)
    with mounts.mounted([server], "v", root), (root / "mapped").open("w+b") as file:
        file.truncate(MIB)
        fill(root / "filler")
        with mmap.mmap(file.fileno(), MIB) as mapped:
            mapped[:] = b"m" * MIB
            assert errno_of(mapped.flush) == errno.ENOSPC
            limit_files(server, resource.RLIM_INFINITY)
            mapped.flush()
    with mounts.mounted([server], "v", root):
        assert (root / "mapped").read_bytes() == b"m" * MIB


def test_snapshots_and_past_moments_can_be_mounted_and_forked(server, root, tmp_path):
    def contents(*words):
        with mounts.mounted([server], words[0], tmp_path / "view", *words[1:]):
            assert errno_of((tmp_path / "view/new").touch) == errno.EROFS
            return (tmp_path / "view/file").read_text()

    with mounts.mounted([server], "v", root):
        write_synced(root / "file", b"named")
        eeva(server, "snapshot", "create", "s")
        write_synced(root / "file", b"past")
        time.sleep(1.1)
        moment = f"--at-time={datetime.now(UTC).isoformat()}"
        time.sleep(0.1)
        write_synced(root / "file", b"now")
        for flags, expected in [(["--snapshot=s"], "named"), ([moment], "past"), ([], "now")]:
            assert contents("v", "--read-only", *flags) == expected
            eeva(server, "volume", "fork", "v", "--as=copy", "--replace", *flags)
            assert contents("copy", "--read-only") == expected
    eeva(server, "volume", "drop", "v")
    assert contents("v", moment) == "past"


def test_a_replica_serves_read_only_mounts(tmp_path, root):
    remote = f"--remote={tmp_path / 'remote'}"
    with mounts.serving(EEVA, tmp_path / "writer", remote) as writer:
        with mounts.mounted([writer], "v", root):
            (root / "file").write_text("text")
        with mounts.serving(EEVA, tmp_path / "replica", remote, "--follow") as replica:
            assert "--read-only" in refusal(replica, "mount", "v", root)
            with mounts.mounted([replica], "v", root, "--read-only"):
                assert (root / "file").read_text() == "text"


def test_a_volume_is_one_row_and_is_not_mistaken_for_a_table(server, root, tmp_path):
    (tmp_path / "pages").write_bytes(b"x" * 8192)
    eeva(server, "import", tmp_path / "pages", "--table=plain")
    with mounts.mounted([server], "v", root):
        for number in range(100):
            (root / str(number)).write_text("text")
    rows = json.loads(eeva(server, "tables", "--json").stdout)
    assert [(row["name"], row.get("files")) for row in rows] == [("plain", None), ("v", 101)]
    assert rows[1]["bytes"] == 102 * 8192
    assert server.run("volume", "list") == rows[1:]
    page = status_page(SimpleNamespace(metrics=server.metrics_address), tmp_path)
    assert re.findall(r'"name">v</td><td class="number">(\d+)<', page) == ["103"]

    assert "is a volume" in refusal(server, "export", tmp_path / "out", "--table=v")
    for words in [
        ("mount", "plain", root),
        ("mount", "plain", root, "--take-over"),
        ("mount", "plain", root, "--read-only"),
        ("volume", "drop", "plain"),
        ("volume", "fork", "plain", "--as=copy"),
        ("volume", "fork", "v", "--as=plain", "--replace"),
    ]:
        assert "not a volume" in refusal(server, *words)
    assert "no volume named" in refusal(server, "mount", "typo", root, "--read-only")
    assert "not empty" in refusal(server, "mount", "v", tmp_path)
    assert json.loads(eeva(server, "tables", "--json").stdout) == rows


def test_without_fuse_the_message_says_what_to_install(server, root):
    without_devices = ["sh", "-c", 'mount -t tmpfs none /dev && exec "$@"', "sh"]
    namespace = ["unshare", "--mount", *([] if os.geteuid() == 0 else ["--map-root-user"])]
    command = [*namespace, *without_devices, EEVA, "mount", "v", root, f"--server={server.address}"]
    done = run(*command, check=False, stdin=subprocess.DEVNULL)
    assert done.returncode == 1
    assert "install the package fuse3" in done.stderr
    assert server.run("tables") == []
