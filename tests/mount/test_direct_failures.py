"""Clients that are killed or stopped, and daemons that die under them."""

import random
import signal
import time

import pytest

from direct_support import SLOTS_SIZE, Troupe, counters
from support import LONG, MIB, opened, wait_until

ROUNDS = 60 if LONG else 6
WAYS = pytest.mark.parametrize(
    "way, role",
    [
        ("library", "overwrite"),
        ("library", "append"),
        ("preloaded", "overwrite"),
    ],
)
JUDGES = {"overwrite": "audit", "append": "replay"}


def new_troupe(mount, shm, spawn, role):
    return Troupe(mount / "file", shm / "ledger", spawn, SLOTS_SIZE if role == "overwrite" else 0)


def start_busy(troupe, way, role, writer):
    actor = troupe.start(way, f"{role}:{writer}", pause=5 if role == "append" else 0)
    troupe.wait_for_writes(writer, 50)
    time.sleep(random.random() / 500)
    return actor


def use_promptly(path):
    """Changes nothing, but needs the file back from its client."""
    began = time.monotonic()
    with opened(path) as fd, open(fd, "r+b", buffering=0, closefd=False) as file:
        file.write(file.read(0))
        path.touch()
        file.read(1)
    assert time.monotonic() - began < 1


def assert_space_returns(mount, free):
    (mount / "file").unlink()
    wait_until(lambda: counters(mount)["held_leases_now"] == 0, "the leases to go")
    # One lease alone would hold 200 KiB.
    wait_until(lambda: mount.free_bytes() > free - 100_000, f"{free} free bytes")


def settled_free_bytes(mount):
    (mount / "first").touch()
    return mount.free_bytes()


@WAYS
def test_killed_clients_lose_nothing_and_leak_nothing(mount, medium, shm, spawn, way, role):
    free = settled_free_bytes(mount)
    troupe = new_troupe(mount, shm, spawn, role)
    for writer in range(ROUNDS):
        actor = start_busy(troupe, way, role, writer)
        actor.kill()
        troupe.end(actor, -signal.SIGKILL)
        use_promptly(mount / "file")
        troupe.play_once("library", JUDGES[role])
    assert counters(mount)["write_leases"] >= ROUNDS and counters(mount)["bad_logs"] == 0
    troupe.play_once("plain", JUDGES[role])
    assert_space_returns(mount, free)


def stop(actor):
    def stopped():
        with open(f"/proc/{actor.pid}/stat") as status:
            return status.read().rpartition(") ")[2][0] == "T"

    actor.send_signal(signal.SIGSTOP)
    wait_until(stopped, "the client to stop")


@pytest.mark.parametrize("way", ["library", "preloaded"])
def test_a_stopped_client_blocks_nobody_and_damages_nothing_later(mount, medium, shm, spawn, way):
    free = settled_free_bytes(mount)
    troupe = new_troupe(mount, shm, spawn, "overwrite")
    actor = start_busy(troupe, way, "overwrite", 0)
    rounds = 0
    while rounds < ROUNDS or counters(mount)["rescues"] == 0:
        rounds += 1
        stop(actor)
        use_promptly(mount / "file")
        troupe.play_once("plain", "audit")
        other = start_busy(troupe, "library", "overwrite", 1)
        other.kill()
        troupe.end(other, -signal.SIGKILL)
        # Space that was freed too early would go to this file.
        (mount / "bystander").write_bytes(bytes(2 * MIB))
        actor.send_signal(signal.SIGCONT)
        troupe.wait_for_writes(0, 300)
        assert (mount / "bystander").read_bytes() == bytes(2 * MIB)
    troupe.stop()
    mount.remount()
    troupe.play_once("plain", "audit")
    assert (mount / "bystander").read_bytes() == bytes(2 * MIB)
    (mount / "bystander").unlink()
    assert_space_returns(mount, free)


@WAYS
def test_a_daemon_killed_under_a_client_loses_nothing(mount, medium, shm, spawn, way, role):
    free = settled_free_bytes(mount)
    troupe = new_troupe(mount, shm, spawn, role)
    for writer in range(ROUNDS // 3):
        actor = start_busy(troupe, way, role, writer)
        assert counters(mount)["write_leases"] > 0
        mount.kill()
        complaint = troupe.end(actor, 3)
        assert "not connected" in complaint or "connection abort" in complaint
        mount.check()
        mount.start()
        troupe.play_once("library", JUDGES[role])
    troupe.play_once("plain", JUDGES[role])
    assert_space_returns(mount, free)


@pytest.mark.parametrize("way", ["library", "preloaded"])
def test_a_client_that_outlives_its_daemon_cannot_harm_the_next(
    make_mount, medium, shm, spawn, way
):
    mount = make_mount(medium=medium, size="32M")
    for _ in range(ROUNDS // 3):
        troupe = new_troupe(mount, shm, spawn, "overwrite")
        actor = start_busy(troupe, way, "overwrite", 0)
        stop(actor)
        mount.crash()
        troupe.play_once("plain", "audit")
        with (mount / "file").open("r+b", buffering=0) as file:
            for _ in range(SLOTS_SIZE // 4096):
                file.write(bytes(4096))
            with pytest.raises(OSError, match="No space"):
                while True:
                    file.write(bytes(MIB))
        actor.send_signal(signal.SIGCONT)
        troupe.end(actor, 3)
        mount.remount()
        contents = (mount / "file").read_bytes()
        assert len(contents) > 16 * MIB and contents == bytes(len(contents))
