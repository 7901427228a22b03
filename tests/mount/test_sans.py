"""Ordinary work through a mount with default settings moves the borders of the areas."""

import os
import time
from pathlib import Path

from support import assert_refused, program, run, wait_until

MOVES = ("positive_splits", "negative_splits", "merges", "inherits")


def counters(mount):
    sans = mount.stats()["sans"]
    return {move: sans[move] for move in MOVES}


def areas(mount):
    """The rows of the dump's areas, by the path of their root."""
    found = {}
    for area in mount.dump("areas")["areas"]:
        found.setdefault(area["path"], []).append(area)
    return found


def history(mount):
    return [(move["kind"], move["path"]) for move in reversed(mount.dump("areas")["moves"])]


def fill(folders, numbers):
    for number in numbers:
        for folder in folders:
            (folder / f"message-{number}").touch()


def inode_numbers(folder):
    return {entry.name: (entry.inode(), entry.stat().st_ino) for entry in os.scandir(folder)}


def rebalance(mount):
    return run(program("adapt-ctl"), "rebalance", mount).stdout


def test_busy_folders_split_inherit_and_merge_by_themselves(mount):
    inbox, sent = mount / "mail" / "inbox", mount / "mail" / "sent"
    inbox.mkdir(parents=True)
    sent.mkdir()
    fill([inbox, sent], range(700))
    before = inode_numbers(sent)

    def deliver_until_inherited():
        for folder in (inbox, sent):
            fill([folder], range(700, 740))
            for number in range(700, 740):
                (folder / f"message-{number}").unlink()
        return counters(mount)["inherits"]

    # "mail" gets an area, then one of its folders; the other is then all that the first holds.
    wait_until(deliver_until_inherited, "an inherit", timeout=60)
    assert counters(mount) == dict(positive_splits=2, negative_splits=0, merges=0, inherits=1)
    assert [kind for kind, _ in history(mount)] == ["positive_split", "positive_split", "inherit"]
    assert sorted(areas(mount)) == ["/", "/mail/inbox", "/mail/sent"]
    assert mount.stats()["areas"] == 3
    wait_until(lambda: areas(mount)["/mail/sent"][0]["state"] == "hot", "the state map")

    for number in range(10, 700):
        (inbox / f"message-{number}").unlink()
    wait_until(lambda: "/mail/inbox" not in areas(mount), "a merge", timeout=60)
    assert counters(mount)["merges"] >= 1 and ("merge", "/mail/inbox") in history(mount)

    mount.remount()
    assert inode_numbers(sent) == before and len(os.listdir(inbox)) == 10


def test_a_full_area_splits_under_an_open_listing(mount):
    folder = mount / "flat"
    folder.mkdir()
    fill([folder], range(3000))
    with os.scandir(folder) as listing:
        seen = [next(listing).name for _ in range(1000)]
        fill([folder], range(3000, 4300))
        assert counters(mount)["negative_splits"] >= 1
        seen += [entry.name for entry in listing]
    assert len(seen) == len(set(seen))
    assert set(seen) >= {f"message-{number}" for number in range(3000)}

    shards = areas(mount)["/flat"]
    assert sorted(area["shard"] for area in shards) == ["0*", "1*"]
    assert sum(area["files"] for area in shards) == 4300
    assert ("negative_split", "/flat") in history(mount)


def thread_names(mount):
    tasks = Path(f"/proc/{mount.daemon.pid}/task")
    return [path.read_text().strip() for path in tasks.glob("*/comm")]


def test_with_sans_off_borders_move_only_on_request(make_mount):
    mount = make_mount("sans=off")
    folder = mount / "busy"
    folder.mkdir()
    fill([folder], range(1500))
    assert "adapt-sans" not in thread_names(mount)
    assert mount.stats()["sans"]["passes"] == 0 and list(areas(mount)) == ["/"]

    assert "positive splits 1" in rebalance(mount).lower()
    (area,) = areas(mount)["/busy"]
    assert area["files"] == 1500 and area["writes"] > 0
    rewritten = mount.stats()["sans"]["entries_rewritten"]
    folder = folder.rename(mount / "renamed")
    assert mount.stats()["sans"]["entries_rewritten"] == rewritten

    mount.stop()
    assert areas(mount)["/renamed"][0]["state"] == "hot"
    mount.start("ro")
    assert_refused(run(program("adapt-ctl"), "rebalance", mount, status=None), "read-only")

    mount.remount("sans=off")
    for number in range(5, 1500):
        (folder / f"message-{number}").unlink()
    rebalance(mount)
    assert counters(mount)["merges"] == 1 and list(areas(mount)) == ["/"]


def test_an_idle_mount_makes_no_passes(mount):
    assert "adapt-sans" in thread_names(mount)
    time.sleep(1.5)
    assert mount.stats()["sans"]["passes"] == 0
