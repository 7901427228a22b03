"""On a damaged pool adapt-dump shows what it can, and names what it cannot."""

import json
import os
import random

import pytest
from dump_support import VIEWS, adapt_dump, make_varied_tree, overwrite, unpack, view
from support import LONG
from trees import snapshot


@pytest.fixture
def victim(make_mount):
    """A closed pool with a varied tree, and that tree's contents."""
    mount = make_mount(size="32M")
    make_varied_tree(mount.path)
    (mount / "docs/deep/needle-in-a-slot").write_text("still here")
    expected = snapshot(mount)
    mount.stop()
    mount.check()
    mount.check_at_end = False
    return mount.pool, expected


def rescued(pool, scratch):
    result = adapt_dump("--tar", scratch / "rest.tar", pool, status=4)
    return snapshot(unpack(scratch / "rest.tar", scratch / "rest")), result.stderr


def damage_entry(pool, name):
    image, at = pool.read_bytes(), 0
    while view(pool, "owner", at := image.index(name, at + 1))["class"] != "areas":
        pass
    overwrite(pool, at, 4)


def test_a_damaged_inode_is_named_and_the_rest_is_shown(victim, scratch):
    pool, expected = victim
    overwrite(pool, view(pool, "inode", "docs/small")["offset"], 256)
    overwrite(pool, view(pool, "inode", "docs/deep")["offset"] + 48, 8)
    tree = view(pool, "tree", status=4)
    assert {row["path"][1:] for row in tree["entries"][1:]} == set(expected) - {
        "docs/small",
        "docs/deep",
    }
    assert "/docs/small: damaged" in str(tree["problems"])
    assert "/docs/small: damaged" in adapt_dump(pool, "tree", status=4).stdout

    found, messages = rescued(pool, scratch)
    assert "/docs/small: damaged" in messages
    assert set(found) == set(expected) - {"docs/small"}
    assert all(found[path] == expected[path] for path in ("docs/deep/large", "holes"))


def test_a_file_whose_entry_is_damaged_comes_out_in_lost_and_found(victim, scratch):
    pool, expected = victim
    path = "docs/deep/needle-in-a-slot"
    inode = view(pool, "inode", path)["inode"]
    damage_entry(pool, b"needle-in-a-slot")

    found, messages = rescued(pool, scratch)
    assert "entries of /docs/deep" in messages
    assert found.pop(f"lost+found/#{inode}")["content"] == expected.pop(path)["content"]
    del found["lost+found"]
    assert found == expected


@pytest.mark.ci
def test_a_directory_of_several_batches_is_listed_once_whole_or_damaged(make_mount):
    mount = make_mount(size="64M")
    names = ["needle-in-a-slot", *map(str, range(40_000))]
    for name in names:
        os.mknod(mount / name)
    inode = (mount / names[0]).stat().st_ino
    mount.stop()
    mount.check()
    mount.check_at_end = False

    def listed(status):
        entries = view(mount.pool, "tree", status=status)["entries"]
        return sorted(row["path"][1:] for row in entries[1:])

    assert listed(0) == sorted(names)
    damage_entry(mount.pool, names[0].encode())
    assert listed(4) == sorted([f"lost+found/#{inode}", *names[1:]])


@pytest.mark.sanitize
@pytest.mark.one_caller
def test_no_damage_ends_a_view(victim):
    pool, _ = victim
    image = pool.read_bytes()
    system = view(pool, "journal")["lanes"][-1]
    data = {
        page
        for name in ("again", "holes")
        for row in view(pool, "inode", name)["extents"]
        for page in range(row["pool_offset"], row["pool_offset"] + row["length"], 4096)
    }
    pages = [
        page
        for page in range(system["offset"] + system["size"], len(image), 4096)
        if page not in data and image[page : page + 4096] != bytes(4096)
    ]
    lines = [
        line
        for page in pages
        for line in range(page, page + 4096, 64)
        if image[line : line + 64] != bytes(64)
    ]
    chance, noticed = random.Random(9), 0
    for _ in range(300 if LONG else 8):
        pool.write_bytes(image)
        for line in chance.sample(lines, 12):
            overwrite(pool, line, chance.choice([8, 64, 512]))
        for words in VIEWS + [["inode", "holes"], ["graph", "holes"]]:
            result = adapt_dump("--json", pool, *words, status=None)
            assert result.returncode in (0, 1, 4), (words, result.stderr)
            if result.returncode == 1:
                assert result.stdout == "" and "fsck.adaptfs" in result.stderr
            else:
                assert bool(json.loads(result.stdout)["problems"]) == (result.returncode == 4)
            noticed += result.returncode == 4
        archive = adapt_dump("--tar", "/dev/null", pool, status=None, timeout=20)
        assert archive.returncode in (0, 1, 4), archive.stderr
    assert noticed > 0
