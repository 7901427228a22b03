"""adapt-ctl on a live mount: statistics in every form, and growing under load."""

import errno
import json
import os
import subprocess
import time

import pytest

from support import (
    KIB,
    MIB,
    assert_refused,
    need,
    noise,
    opened,
    program,
    raises_errno,
    run,
    wait_until,
)


def control(*arguments, **options):
    return run(program("adapt-ctl"), *arguments, **options)


def write_pages(mount, count):
    with opened(mount / "file") as fd:
        for number in range(count):
            os.pwrite(fd, noise(4 * KIB), number * 4 * KIB)


@pytest.mark.sanitize
def test_the_counters_tell_what_was_done(make_mount):
    mount = make_mount("cache=none", size="32M")
    write_pages(mount, 100)
    (mount / "file").read_bytes()
    stats = wait_until(
        lambda: (now := mount.stats())["latency"]["write"]["count"] == 100 and now,
        "the last write to be timed",
    )
    assert stats["requests"]["write"] == 100 and stats["requests"]["mkdir"] == 0
    assert stats["files"]["bytes_written"] == stats["files"]["bytes_read"] == 400 * KIB
    assert stats["files"]["inodes_made"] == 1 and stats["journal"]["commits"] >= 101
    assert stats["space"]["total_bytes"] == 32 * MIB and stats["areas"] == 1
    assert {"positive_splits", "negative_splits", "merges", "inherits"} <= set(stats["sans"])
    assert (stats["pool"], stats["mountpoint"]) == (str(mount.pool), str(mount.path))

    latency = stats["latency"]["write"]
    limits = sorted(int(limit) for limit, count in latency["buckets"].items() for _ in range(count))
    assert [latency[name] for name in ("p50_ns", "p90_ns", "p99_ns", "max_ns")] == [
        limits[49],
        limits[89],
        limits[98],
        limits[99],
    ]
    assert 0.8 * sum(limits) <= latency["total_ns"] <= sum(limits)


def test_direct_bytes_are_counted_apart_from_the_mounts(mount):
    copy = (program("adapt-run"), "--eager", "dd", "bs=4k", "count=500")
    run(*copy, "if=/dev/zero", f"of={mount / 'file'}")
    run(*copy, f"if={mount / 'file'}", "of=/dev/null", "count=300")
    stats = mount.stats()
    assert stats["direct"]["bytes_written"] + stats["files"]["bytes_written"] == 2000 * KIB
    assert stats["direct"]["bytes_written"] > 1800 * KIB
    assert 1000 * KIB < stats["direct"]["bytes_read"] <= 1200 * KIB
    since_mount = control("stats", mount, "0.01", "1").stdout.splitlines()[2].split()
    assert "0" not in since_mount[5:7]


def test_asking_changes_no_count(mount):
    assert mount.stats()["requests"] == mount.stats()["requests"]


def test_the_report_and_the_rates_show_the_same_work(mount):
    write_pages(mount, 50)
    report = [line.split() for line in control("stats", mount).stdout.splitlines()]
    assert ["write", "50"] in [line[:2] for line in report]
    assert ["bytes_written", "200", "KiB"] in report

    _, heading, since_mount, quiet = control("stats", mount, "0.05", "2").stdout.splitlines()
    assert heading.split()[:4] == ["per", "s", "p50", "p99"]
    assert since_mount.split()[0] != "0" and since_mount.split()[4] != "0"
    assert quiet.split()[:7] == ["0", "-", "-", "0", "0", "0", "0"]
    lines = control("stats", "--json", mount, "0.01", "3").stdout.splitlines()
    assert [json.loads(line)["requests"]["write"] for line in lines] == [50] * 3


@pytest.mark.ci
def test_prometheus_reads_the_scrape_whatever_the_path(make_mount, scratch):
    parser = pytest.importorskip("prometheus_client.parser")
    mount = make_mount(start=False, size="32M")
    mount.path = scratch / os.fsdecode(b'a "b",\\ \n\x1b\xff')
    mount.path.mkdir()
    mount.start()
    write_pages(mount, 50)
    os.statvfs(mount.path)
    text = control("stats", "--prometheus", mount).stdout
    families = {family.name: family for family in parser.text_string_to_metric_families(text)}
    stats = mount.stats()

    assert stats["mountpoint"] == f'{scratch}/a "b",\\\\ \\x0a\\x1b\\xff'
    assert {
        sample.labels["mountpoint"] for family in families.values() for sample in family.samples
    } == {stats["mountpoint"]}
    assert {
        sample.labels["opcode"]: sample.value for sample in families["adaptfs_requests"].samples
    } == stats["requests"]
    assert families["adaptfs_files_bytes_written"].samples[0].value == 200 * KIB
    assert families["adaptfs_files_bytes_written"].type == "counter"
    assert families["adaptfs_space_free_bytes"].type == "gauge"
    buckets = [
        sample.value
        for sample in families["adaptfs_request_duration_seconds"].samples
        if sample.labels["opcode"] == "write" and "le" in sample.labels
    ]
    assert buckets == sorted(buckets) and buckets[-2:] == [50, 50]


def test_mistakes_are_explained(make_mount, scratch):
    mount = make_mount(size="64M")
    for arguments, words in [
        (["stats", scratch], ["not on an adaptfs mount"]),
        (["stats", scratch / "absent"], ["absent", "no such file"]),
        (["stats", "--jsno", mount], ["--jsno"]),
        (["stats", mount, "soon"], ["soon"]),
        (["stats", "--json", "--prometheus", mount], ["one of"]),
        (["grow", mount], ["MOUNTPOINT SIZE"]),
        (["grow", mount, "1,5G"], ["1,5G"]),
        (["grow", mount, "32M"], ["64 MiB", "cannot shrink"]),
        (["grow", mount, "17T"], ["16 TiB"]),
        (["grow", mount, "15T"], [mount.pool]),
    ]:
        assert_refused(control(*arguments, status=None), *words)
    assert "unknown command 'stat'" in control("stat", mount, status=2).stderr
    assert mount.pool.stat().st_size == 64 * MIB
    assert "already" in control("grow", mount, "64M").stdout
    mount.kill(detach=False)
    assert_refused(control("stats", mount, status=None), "daemon has gone")
    mount.start()


@pytest.mark.sanitize
def test_a_full_pool_takes_more_once_it_has_grown(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    data = noise(MIB) * 48
    with raises_errno(errno.ENOSPC):
        (mount / "file").write_bytes(data)
    assert "from 32 MiB to 96 MiB" in control("grow", mount, "96M").stdout
    (mount / "file").write_bytes(data)
    mount.crash()
    assert (mount / "file").read_bytes() == data
    assert mount.pool.stat().st_size == mount.stats()["space"]["total_bytes"] == 96 * MIB


def test_growing_under_a_verifying_load_loses_nothing(make_mount, medium, spawn, scratch):
    mount = make_mount(medium=medium, size="64M")
    job = (
        need("fio"),
        "--name=load",
        f"--directory={mount}",
        "--numjobs=2",
        "--size=12M",
        "--rw=randwrite",
        "--bsrange=4k-128k",
        "--direct=1",
        "--verify=crc32c",
        "--verify_fatal=1",
        "--verify_state_save=0",
        "--output-format=terse",
    )
    rounds = f'until [ -e "{scratch}/enough" ]; do "$@" --loops=3; done; "$@"'
    load = spawn("sh", "-ec", rounds, "sh", *job, stdout=subprocess.DEVNULL)
    for size in range(80, 400, 32):
        written = mount.stats()["files"]["bytes_written"]
        wait_until(
            lambda: load.poll() is not None or mount.stats()["files"]["bytes_written"] > written,
            "fio to write",
        )
        control("grow", mount, f"{size}M")
        time.sleep(0.01)
    (scratch / "enough").touch()
    assert load.wait() == 0
    mount.remount()
    run(*job, "--verify_only")
    assert mount.stats()["space"]["total_bytes"] == 368 * MIB
