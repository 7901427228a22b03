"""Pools that format version 1 wrote still open, check, recover and hold what they held."""

import pytest

from dump_support import view
from kept_pools import (
    INTERRUPTED,
    NAMES,
    SECRET,
    contents,
    files,
    objects,
    recovered_contents,
    unpack,
)
from support import program, run, wait_until

PENDING_WORK = {"orphan", "delete", "truncate", "collect", "discard"}


def unfinished(target):
    return {
        reason for row in view(target, "journal")["todo"] for reason in row["reasons"].split(",")
    }


def classes_in_use(target):
    return {row["class"] for row in view(target, "space")["classes"] if row["bytes"]}


@pytest.mark.sanitize
@pytest.mark.one_caller
@pytest.mark.parametrize("name", NAMES)
def test_a_kept_pool_holds_what_it_held(make_mount, medium, name):
    mount = make_mount("noatime", medium=medium, size="32M", start=False)
    record = unpack(name, mount.pool)
    before = mount.pool.read_bytes()
    assert mount.dump()["pool"]["state"] == ("clean" if name == "clean" else "needs_recovery")
    mount.check()
    assert objects(mount.pool) == record["objects"]
    assert mount.pool.read_bytes() == before

    mount.start()
    assert files(mount.path) == record["files"]
    if name in INTERRUPTED:
        assert contents(mount / "pending") == recovered_contents(name)
    wait_until(lambda: not unfinished(mount.path), "the interrupted work to be finished")
    mount.stop()
    assert objects(mount.pool) == record["objects"]
    assert SECRET in before and (SECRET in mount.pool.read_bytes()) == (name == "clean")

    mount.start()
    run("rm", "-r", *(mount / name for name in ("areas", "awkward", "data", "pending", "tagged")))
    (mount / "varied/docs/small").write_text("new")
    run(program("adapt-ctl"), "kv", "del", mount, "settings", "colour")


@pytest.mark.parametrize("name", INTERRUPTED)
def test_the_kept_pools_use_every_structure(shm, name):
    pool = shm / "pool"
    record = unpack(name, pool)
    classes = {row["class"] for row in view(pool, "space")["classes"]}
    # The inspector has folded the logs and freed the leases. They hold all of pending/direct.
    assert classes - classes_in_use(pool) == {"direct", "unreadable"}
    assert unfinished(pool) == PENDING_WORK
    assert len(view(pool, "journal")["records"]) >= 5

    areas = view(pool, "areas")
    assert any(area["shard"] for area in areas["areas"])
    assert len({move["kind"] for move in areas["moves"]}) == 4
    assert {edge["form"] for edge in view(pool, "graph")["edges"]} == {
        "plain",
        "enumerated",
        "keyed",
        "link",
        "backlink",
    }
    assert {
        "kv/settings 'colour' 'green'",
        "btree/index 'colour' 'blue'",
        "kv/late 'late 599' 'late 599'",
    } <= set(record["objects"])
