"""PostgreSQL runs pgbench on a mount, and recovers after the daemon is killed under it."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from support import NOBODY, run, wait_until

AS_NOBODY = {"user": NOBODY, "group": NOBODY, "extra_groups": [], "cwd": "/"}
BALANCES = """select (select sum(abalance) from pgbench_accounts),
                     (select sum(tbalance) from pgbench_tellers),
                     (select sum(bbalance) from pgbench_branches),
                     (select sum(delta) from pgbench_history)"""


class Cluster:
    """A server that listens only on a socket in its own folder."""

    def __init__(self, data, sockets, spawn):
        installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        if not installed:
            pytest.skip("PostgreSQL is not installed: run tools/install-packages ci")
        self.bin, self.data, self.sockets, self.spawn = installed[-1].parent, data, sockets, spawn
        self.options = {**AS_NOBODY, "env": {"PGHOST": str(sockets), "PGDATABASE": "postgres"}}
        for folder in (data, sockets):
            folder.mkdir(0o700)
            os.chown(folder, NOBODY, NOBODY)
        self.run("initdb", "--data-checksums", "--no-sync", "--auth=trust", data)

    def run(self, name, *arguments, **options):
        return run(self.bin / name, *arguments, **self.options, **options)

    def start(self, name, *arguments, **options):
        return self.spawn(self.bin / name, *arguments, **self.options, **options)

    def serve(self):
        server = self.start(
            "postgres",
            "-D",
            self.data,
            "-k",
            self.sockets,
            "-h",
            "",
            "-c",
            "shared_buffers=4MB",
            "-c",
            "restart_after_crash=off",
        )
        wait_until(lambda: self.run("pg_isready", status=None).returncode == 0, "PostgreSQL", 90)
        return server

    def query(self, text):
        return [int(value) for value in self.run("psql", "-XAtc", text).stdout.split("|")]


def run_pgbench_through_a_kill(mount, scratch, spawn, before_the_kill=lambda: None):
    def committed():
        return cluster.query("select count(*) from pgbench_history")[0]

    cluster = Cluster(mount / "data", scratch / "sockets", spawn)
    server = cluster.serve()
    cluster.run("pgbench", "--initialize")
    assert "processed: 200/200" in cluster.run("pgbench", "-c2", "-t100").stdout

    load = cluster.start("pgbench", "-n", "-c4", "-T200", stdout=subprocess.DEVNULL)
    wait_until(lambda: committed() >= 700, "700 transactions", 90)
    before_the_kill()
    acknowledged = committed()
    mount.kill()
    assert load.wait(timeout=60) != 0
    server.send_signal(signal.SIGQUIT)
    server.wait(timeout=60)

    mount.check()
    mount.start()
    server = cluster.serve()
    assert committed() >= acknowledged
    assert len(set(cluster.query(BALANCES))) == 1
    server.send_signal(signal.SIGINT)
    assert server.wait(timeout=60) == 0
    cluster.run("pg_checksums", "--check", cluster.data)


@pytest.mark.ci
@pytest.mark.root
@pytest.mark.timeout(240)
def test_pgbench_recovers_with_consistent_balances(make_mount, medium, scratch, spawn):
    run_pgbench_through_a_kill(
        make_mount("allow_other", medium=medium, size="384M"), scratch, spawn
    )
