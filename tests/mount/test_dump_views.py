"""adapt-dump's views agree with the mount, keep names as text, and have documented fields."""

import os
import re
import stat
import unicodedata
import xml.etree.ElementTree as ElementTree

import pytest
from dump_support import (
    AWKWARD_NAMES,
    VIEWS,
    adapt_dump,
    exact,
    listing,
    make_awkward_tree,
    make_varied_tree,
    view,
)
from support import KIB, MIB, REPOSITORY, need, program, run


def assert_tree_is(shown, expected):
    assert {
        exact(row, "path"): (
            row["inode"],
            row["mode"],
            row["permissions"],
            row["links"],
            row["uid"],
            row["size"],
            row["mtime"] * 10**9 + row["mtime_nsec"],
        )
        for row in shown["entries"]
    } == {
        path: (
            s.st_ino,
            stat.S_IMODE(s.st_mode),
            stat.filemode(s.st_mode),
            s.st_nlink,
            s.st_uid,
            s.st_size,
            s.st_mtime_ns,
        )
        for path, s in expected.items()
    }
    assert len(shown["entries"]) == len(expected) and shown["problems"] == []


def unescape(text):
    return re.sub(
        rb"\\(\\|x..)",
        lambda m: b"\\" if m[1] == b"\\" else bytes([int(m[1][1:], 16)]),
        text.encode(),
    )


def fields_of(value):
    if isinstance(value, dict):
        return set(value).union(*map(fields_of, value.values()))
    return set().union(*map(fields_of, value)) if isinstance(value, list) else set()


def test_a_live_a_crashed_and_a_clean_pool_show_one_tree(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    make_varied_tree(mount.path)
    expected = listing(mount)
    assert_tree_is(mount.dump("tree"), expected)
    assert view(mount.pool)["pool"]["state"] == "mounted"

    (mount / "last").touch()
    expected = listing(mount)
    mount.kill()
    before = mount.pool.read_bytes()
    assert_tree_is(mount.dump("tree"), expected)
    journal = mount.dump("journal")
    assert journal["journal"]["state"] == "needs_recovery"
    assert len(journal["records"]) == journal["journal"]["recovered_records"]
    assert len(journal["records"]) == sum(lane["live_records"] for lane in journal["lanes"])
    for words in VIEWS:
        adapt_dump(mount.pool, *words)
    adapt_dump("--tar", "/dev/null", mount.pool)
    unchanged = mount.pool.read_bytes() == before
    assert unchanged

    mount.start().stop()
    assert_tree_is(mount.dump("tree"), expected)
    summary = mount.dump()
    assert (summary["pool"]["state"], summary["pool"]["medium"]) == ("clean", medium)
    assert [summary["counts"][key] for key in ("files", "directories", "symlinks", "specials")] == [
        5,
        3,
        1,
        1,
    ]


def test_extents_and_owners_lead_to_the_bytes_in_the_pool(mount):
    make_varied_tree(mount.path)
    large = (mount / "again").read_bytes()
    assert mount.dump("inode", mount / "docs/small")["path"] == "/docs/small"
    mount.stop()
    inode = mount.dump("inode", "docs/deep/large")
    with open(mount.pool, "rb") as pool:
        found = b"".join(
            os.pread(pool.fileno(), row["length"], row["pool_offset"]) for row in inode["extents"]
        )
    assert found[: len(large)] == large

    last = inode["extents"][-1]
    owner = mount.dump("owner", hex(last["pool_offset"] + 7))
    assert (owner["class"], owner["inode"], owner["file_offset"]) == (
        "data",
        inode["inode"],
        last["file_offset"] + 7,
    )
    assert [row["path"] for row in owner["paths"]] == ["/again", "/docs/deep/large"]
    assert mount.dump("owner", inode["offset"])["inode"] == inode["inode"]
    assert [mount.dump("owner", at)["part"] for at in ("0", "4K", "128K", "256K")] == [
        "superblock",
        "journal_mark",
        "superblock",
        "journal",
    ]
    assert mount.dump("inode", f"@{inode['inode']}")["extents"] == inode["extents"]

    small = mount.dump("inode", "/docs/small")
    assert {row["name"]: exact(row, "value") for row in small["xattrs"]}[
        "user.colour"
    ] == b"blue\0\n\xff"
    around = mount.dump("graph", "/docs/small")
    value = next(row["target"] for row in around["edges"] if row["key"] == "user.colour")
    (node,) = mount.dump("graph", value)["nodes"]
    assert node["size"] == 7 and node in around["nodes"] and node in mount.dump("graph")["nodes"]
    assert mount.dump("owner", node["offset"])["node"] == value


def test_space_adds_up_and_shows_fragmentation(mount):
    for index in range(200):
        (mount / str(index)).write_bytes(b"x" * 16 * KIB)
    before = mount.dump("space")["fragmentation"]
    for index in range(0, 200, 2):
        (mount / str(index)).unlink()
    mount.stop()
    space, usage = mount.dump("space"), mount.dump()["usage"]
    classes = {row["class"]: row["bytes"] for row in space["classes"]}
    assert sum(classes.values()) == usage["total"] == 256 * MIB
    assert (classes["data"], classes["free"], classes["system"]) == (
        100 * 16 * KIB,
        usage["free"],
        usage["system"],
    )
    assert sum(row["bytes"] for row in space["free_runs"]) == classes["free"]
    for key in ("data", "free"):
        assert sum(cell[key] for cell in space["map"]) == classes[key]
    after = space["fragmentation"]
    assert sum(cell["free_scattered"] for cell in space["map"]) == after["free_scattered"]
    assert after["free_runs"] > before["free_runs"] + 50


def test_areas_account_for_a_directory_larger_than_one(mount):
    (mount / "flat").mkdir()
    for index in range(5000):
        os.mknod(mount / f"flat/{index}")
    mount.stop()
    shown = mount.dump("areas")
    shards = [row for row in shown["areas"] if row["path"] == "/flat"]
    assert len(shards) > 1 and sum(row["files"] for row in shards) == 5000
    assert len({row["shard"] for row in shards}) == len(shards)
    assert ("negative_split", "/flat") in {(row["kind"], row["path"]) for row in shown["moves"]}
    assert [row["path"] for row in mount.dump("tree", "flat")["entries"][1:]] == sorted(
        f"/flat/{index}" for index in range(5000)
    )


def test_names_stay_text_and_can_be_recovered(mount):
    make_awkward_tree(mount.path)
    expected = listing(mount)
    tree = mount.dump("tree")
    assert_tree_is(tree, expected)
    assert {exact(row, "target") for row in tree["entries"] if "target" in row} == set(
        AWKWARD_NAMES
    )

    for words in VIEWS + [["inode", b"/" + name] for name in AWKWARD_NAMES]:
        text = adapt_dump(mount, *words, text=False).stdout.decode()
        assert {c for c in text if unicodedata.category(c) in ("Cc", "Cf")} == {"\n"}, words
    lines = adapt_dump(mount, "tree", text=False).stdout.decode().split("\n")[2:-1]
    assert {unescape(line[line.index("/") :]) for line in lines if " lrwx" not in line} == {
        path for path in expected if not path.endswith(b"/link")
    }
    assert "\x1b" not in adapt_dump(mount, "inode", "\x1b[2J", status=1).stderr

    for words, prefix in ((["graph", "/"], b"entry "), (["graph"], b"xattr user.")):
        drawing = adapt_dump("--dot", mount, *words, text=False).stdout
        drawn = run(need("dot"), "-Tsvg", input=drawing, text=False)
        assert drawn.stderr == b""
        labels = {
            unescape(text.text.replace("\xa0", " "))
            for text in ElementTree.fromstring(drawn.stdout).findall(".//{*}text")
        }
        assert {prefix + name for name in AWKWARD_NAMES if len(name) < 200} <= labels


def test_every_field_is_documented(mount):
    make_varied_tree(mount.path)
    (mount / "flat").mkdir()
    for index in range(4200):
        os.mknod(mount / f"flat/{index}")
    data_at = mount.dump("inode", "again")["extents"][0]["pool_offset"]
    views = VIEWS + [["inode", "docs/small"], ["inode", "link"], ["owner", data_at]]
    with open(mount / "orphan", "w"):
        (mount / "orphan").unlink()
        assert [row["reasons"] for row in mount.dump("journal")["todo"]] == ["orphan"]
        fields = fields_of([mount.dump(*words) for words in views])
    mount.kill()
    fields |= fields_of([mount.dump(*words) for words in views])
    documented = set(re.findall(r"`(\w+)`", (REPOSITORY / "docs/inspecting.md").read_text()))
    assert {re.sub("_hex$|_nsec$", "", field) for field in fields} - documented == set()


@pytest.mark.parametrize(
    "words, status, message",
    [
        (["POOL", "trees"], 2, "unknown view 'trees'"),
        (["POOL", "inode"], 2, "inode PATH"),
        (["POOL", "space", "more"], 2, "unexpected argument 'more'"),
        (["--jsno", "POOL"], 2, "unknown option '--jsno'"),
        (["--json", "--dot", "POOL"], 2, "only one of"),
        (["--dot", "POOL", "tree"], 2, "only the graph"),
        (["POOL", "--tar"], 2, "'--tar' needs a value"),
        (["POOL", "owner", "0xg"], 2, "hexadecimal"),
        (["--json", "POOL", "owner", "32M"], 1, "outside the pool"),
        (["--json", "POOL", "inode", "/absent"], 1, "/absent: No such file"),
        (["POOL", "inode", "@99999999999999999999"], 1, "nothing has this number"),
        (["POOL", "graph", "@0xffffffffffffffff"], 1, "nothing has this number"),
        (["/"], 1, "adaptfs"),
    ],
)
def test_a_bad_request_gets_a_message_and_no_output(shm, words, status, message):
    run(program("mkfs.adaptfs"), "--size", "32M", shm / "pool")
    result = adapt_dump(
        *[shm / "pool" if word == "POOL" else word for word in words], status=status
    )
    assert message in result.stderr and result.stdout == ""
