"""Real programs under adapt-run, going direct from their first call."""

import os

import pytest

from direct_support import adapt_run_for_others, counters, eagerly
from support import LONG, REPOSITORY, need, run
from test_cpython import run_cpython_suites
from test_postgres import run_pgbench_through_a_kill
from test_programs import sql, start_sqlite_writers, verify_with_fio

pytestmark = pytest.mark.ci

ON_MEMORY_OR_LONG = pytest.mark.parametrize(
    "medium", ["memory", pytest.param("file", marks=pytest.mark.long)]
)


def assert_went_direct(mount, leases=1):
    found = counters(mount)
    assert found["write_leases"] >= leases and found["bad_logs"] == 0, found


@pytest.mark.outside("fsx")
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("options", [[], ["-R", "-W"]], ids=["mapping", "calls"])
@ON_MEMORY_OR_LONG
def test_fsx(mount, medium, scratch, options):
    count = 200_000 if LONG else 3000
    command = (need("fsx"), "-q", "-N", count, "-S", 1, "-P", scratch, *options, mount / "file")
    assert f"All {count} operations completed" in run(*eagerly(), *command, timeout=None).stdout
    assert_went_direct(mount, 50)


@ON_MEMORY_OR_LONG
def test_fio_verifies_two_jobs(mount, medium, scratch):
    verify_with_fio(mount, scratch, eagerly())
    assert counters(mount)["read_leases"] > 0


@pytest.mark.root
@pytest.mark.timeout(400)
def test_the_file_system_suites_of_cpython(make_mount):
    mount = make_mount("allow_other", size="512M")
    run_cpython_suites(mount, eagerly())
    assert_went_direct(mount, 200)


@ON_MEMORY_OR_LONG
def test_sqlite_in_wal_mode_from_two_processes(mount, medium, spawn, scratch):
    def preloaded(*command, **options):
        return spawn(*eagerly(), *command, **options)

    for writer in start_sqlite_writers(mount, preloaded, scratch, 1000, "normal").values():
        assert writer.wait(timeout=100) == 0
    assert_went_direct(mount)
    mount.crash()
    assert sql(mount, "select count(*), count(distinct writer || number) from work") == "2000|2000"
    assert sql(mount, "pragma integrity_check") == "ok"


@pytest.mark.timeout(600)
@pytest.mark.parametrize("target", ["adapt-run-shim", pytest.param("all", marks=pytest.mark.long)])
def test_cloning_and_building_this_repository(make_mount, scratch, target):
    if not (REPOSITORY / ".git").exists():
        pytest.skip("NOT RUN: this is not a git checkout")
    mount = make_mount(size="512M")
    clone, build = mount / "clone", mount / "clone/build"
    (scratch / "gitconfig").write_text("[safe]\ndirectory = *\n")
    environment = {**os.environ, "GIT_CONFIG_GLOBAL": str(scratch / "gitconfig")}
    for command in (
        (need("git"), "clone", "--no-local", REPOSITORY, clone),
        ("git", "-C", clone, "repack", "-ad"),
        ("cmake", "-S", clone, "-B", build, "-G", "Ninja", "-DCMAKE_BUILD_TYPE=Unoptimised"),
        (need("ninja"), "-C", build, "-j2", target),
    ):
        run(*eagerly(), *command, env=environment, timeout=550)
    assert_went_direct(mount, 500)
    mount.crash()
    run("git", "-C", clone, "fsck", "--full", "--strict")
    assert run(*eagerly(), "git", "-C", clone, "status", "--porcelain").stdout == ""
    assert "no work to do" in run(*eagerly(), "ninja", "-C", build, target).stdout
    shim = build / "lib/adaptfs/libadapt-run-shim.so"
    assert run("env", f"LD_PRELOAD={shim}", "cat", "/proc/self/maps").stdout.count(str(shim))


@pytest.mark.root
@pytest.mark.timeout(240)
@ON_MEMORY_OR_LONG
def test_pgbench_recovers_with_consistent_balances(make_mount, medium, scratch, spawn):
    def preloaded(*command, **options):
        return spawn(adapt_run, "--eager", *command, **options)

    mount = make_mount("allow_other", medium=medium, size="384M")
    mount.pool.chmod(0o666)
    adapt_run = adapt_run_for_others(scratch)
    run_pgbench_through_a_kill(mount, scratch, preloaded, lambda: assert_went_direct(mount, 20))
