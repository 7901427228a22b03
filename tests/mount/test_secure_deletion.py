"""Secure deletion through a mount: a marker that a marked file gives up is nowhere in the pool."""

import mmap
import os
import secrets
import subprocess

import pytest
from support import (
    KIB,
    MIB,
    PYTHON,
    assert_refused,
    need,
    opened,
    program,
    run,
    wait_until,
)

PADDING = "x" * 100  # pushes what follows into an extension slot, or out of an edge


def new_marker():
    return secrets.token_hex(8)


def filled(marker, size):
    return (marker.encode() * (size // len(marker) + 1))[:size]


def found_in(pool, markers):
    """Those of the named markers that are anywhere in the pool's bytes."""
    zeros = bytes(64 * KIB)  # most of a pool, and slow to search many times
    with open(pool, "rb") as file:
        raw = b"".join(
            piece for piece in iter(lambda: file.read(len(zeros)), b"") if piece != zeros
        )
    return {name for name, marker in markers.items() if marker.encode() in raw}


def mark(path):
    run(need("chattr"), "+s", path)


def is_marked(path):
    return "s" in run(need("lsattr"), "-d", path).stdout.split()[0]


def finish_wipes(mount, **options):
    return run(program("adapt-ctl"), "finish-wipes", mount, **options)


def overwrite(path, offset, data):
    with opened(path) as fd:
        os.pwrite(fd, data, offset)
        os.fsync(fd)


def directly(script, *arguments):
    run(program("adapt-run"), *PYTHON, script, *arguments)


# Each way of giving up data plants its marker, yields, and then gives it up.


def unlink(path, marker):
    path.write_bytes(filled(marker, 20 * KIB))
    yield
    path.unlink()


def unlink_while_open(path, marker):
    with opened(path) as fd:
        os.write(fd, filled(marker, 100))
        os.fsync(fd)
        yield
        path.unlink()
        os.write(fd, filled(marker, 5000))


def unlink_of_many_extents(path, marker):
    for piece in range(80):
        overwrite(path, piece * 8 * KIB, filled(marker, 32))
    yield
    path.unlink()


def replacing_by_rename(path, marker):
    path.write_bytes(filled(marker, 5000))
    path.with_suffix(".new").write_text("harmless")
    yield
    path.with_suffix(".new").rename(path)


def truncating(path, marker):
    path.write_bytes(filled(marker, 20 * KIB))
    yield
    path.write_text("harmless")


def truncating_within_a_page(path, marker):
    path.write_bytes(b"kept" + filled(marker, 3000))
    yield
    os.truncate(path, 4)
    assert path.read_bytes() == b"kept"


def punching(path, marker):
    path.write_bytes(b"head" + filled(marker, 10000) + b"tail")
    yield
    run(need("fallocate"), "--punch-hole", "--offset", 4, "--length", 10000, path)
    assert path.read_bytes() == b"head" + bytes(10000) + b"tail"


def small_overwrite(path, marker):
    path.write_bytes(bytes(5000))
    overwrite(path, 4000, filled(marker, 200))
    yield
    overwrite(path, 4000, b"y" * 200)
    assert path.read_bytes() == bytes(4000) + b"y" * 200 + bytes(800)


def large_overwrite(path, marker):
    path.write_bytes(filled(marker, 256 * KIB))
    yield
    overwrite(path, 0, bytes(256 * KIB))


def small_appends(path, marker):
    for _ in range(10):
        with path.open("ab") as file:
            file.write(marker.encode())
    yield
    path.unlink()


def stores_through_a_mapping(path, marker):
    path.write_bytes(bytes(8 * KIB))
    with opened(path) as fd, mmap.mmap(fd, 0) as mapped:
        mapped[100:132] = filled(marker, 32)
        mapped.flush()
    yield
    path.unlink()


def direct_writes(path, marker):
    script = """if True:
        import os, sys
        fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
        for page in range(64):
            os.pwrite(fd, sys.argv[2].encode() * 256, page * 4096)
            os.pwrite(fd, sys.argv[2].encode() * 2, page * 4096 + 32)"""
    directly(script, path, marker)
    yield
    directly(script, path, "harmless-16bytes")


def attribute_values(path, marker):
    path.touch()
    for size in (32, 1000, 3000, 20000):
        os.setxattr(path, f"user.{size}", filled(marker, size))
    yield
    os.setxattr(path, "user.32", b"harmless")
    os.removexattr(path, "user.1000")
    os.setxattr(path, "user.3000", b"harmless")
    os.removexattr(path, "user.20000")


def attribute_names(path, marker):
    path.touch()
    os.setxattr(path, f"user.{marker}", b"")
    os.setxattr(path, f"user.{PADDING}{marker}", b"")
    yield
    os.removexattr(path, f"user.{marker}")
    os.removexattr(path, f"user.{PADDING}{marker}")


def attributes_of_a_deleted_file(path, marker):
    path.touch()
    os.setxattr(path, f"user.{marker}", marker.encode())
    yield
    path.unlink()


def link_target(path, marker):
    path.symlink_to(marker)
    yield
    path.unlink()


def name(path, marker):
    path.with_name(marker).touch()
    path.with_name(PADDING + marker).touch()
    yield
    path.with_name(marker).unlink()
    path.with_name(PADDING + marker).unlink()


def name_after_rename(path, marker):
    path.with_name(marker).touch()
    yield
    path.with_name(marker).rename(path)


def name_of_a_directory(path, marker):
    (path.with_name(marker) / "below" / "further").mkdir(parents=True)
    yield
    path.with_name(marker).rename(path)


def name_that_an_area_move_copied(path, marker):
    """Renaming a large directory again and again makes SANS give it an area of its own."""
    top = path.parents[1]
    path.mkdir()
    (path / marker).touch()
    for number in range(300):
        (path / str(number)).touch()

    def has_moved():
        path.rename(path.with_suffix(".away")).rename(path)
        run(program("adapt-ctl"), "rebalance", top)
        return (
            f'"/{path.relative_to(top)}"'
            in run(program("adapt-dump"), "--json", top, "areas").stdout
        )

    wait_until(has_moved, "a split")
    yield
    (path / marker).unlink()


WAYS = [
    name_that_an_area_move_copied,
    unlink,
    unlink_while_open,
    unlink_of_many_extents,
    replacing_by_rename,
    truncating,
    truncating_within_a_page,
    punching,
    small_overwrite,
    large_overwrite,
    small_appends,
    stores_through_a_mapping,
    direct_writes,
    attribute_values,
    attribute_names,
    attributes_of_a_deleted_file,
    link_target,
    name,
    name_after_rename,
    name_of_a_directory,
]


def plant_everything(mount, marked):
    """Returns each way's marker and its last step, having seen all markers in the pool."""
    folder = mount / "folder"
    folder.mkdir()
    if marked:
        mark(folder)
    markers = {way.__name__: new_marker() for way in WAYS}
    steps = [way(folder / way.__name__, markers[way.__name__]) for way in WAYS]
    for step in steps:
        next(step)
    mount.dump("space")  # a checkpoint, which on `file` brings names and attributes to the pool
    assert found_in(mount.pool, markers) == set(markers)
    return markers, steps


def give_up_one_by_one(mount, markers, steps):
    """The ways whose markers stay. Each is sought before the next way can reuse its space."""
    left = set()
    for way, step in zip(markers, steps):
        next(step, None)
        finish_wipes(mount)
        left |= found_in(mount.pool, {way: markers[way]})
    return left


@pytest.mark.parametrize(
    "ending, options",
    [
        ("finish-wipes", "cache=through"),
        pytest.param("waiting", "cache=none,commit=1", marks=pytest.mark.ci),
        pytest.param("unmount", "cache=back", marks=pytest.mark.ci),
        ("kill", "cache=through"),
    ],
)
def test_what_marked_files_give_up_is_nowhere_in_the_pool(make_mount, medium, ending, options):
    mount = make_mount(options, medium=medium, size="32M")
    markers, steps = plant_everything(mount, marked=True)
    if ending == "finish-wipes":
        assert give_up_one_by_one(mount, markers, steps) == set()
        wipes = mount.stats()["wipes"]
        assert wipes["pending_bytes"] == wipes["pending_records"] == 0
        assert wipes["wiped_bytes"] > 600 * KIB and wipes["wiped_journal_bytes"] > 0
        return
    for step in steps:
        next(step, None)
    if ending == "unmount":
        mount.stop()
        assert mount.dump()["wipes"] == {"pending": 0, "journal": "clear"}
    else:
        if ending == "kill":
            mount.kill()
            assert mount.dump()["wipes"]["journal"] == "pending"
            mount.check()
            mount.start()
        wait_until(lambda: not found_in(mount.pool, markers), "the wipes in the background")
    assert found_in(mount.pool, markers) == set()


def test_without_the_flag_the_markers_stay(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    markers, steps = plant_everything(mount, marked=False)
    # On `file` these overwrite in place, once, which is enough to hide a marker from a search.
    in_place = {"small_overwrite", "large_overwrite", "direct_writes"} if medium == "file" else ()
    assert give_up_one_by_one(mount, markers, steps) >= set(markers) - set(in_place)
    assert mount.stats()["wipes"]["wiped_bytes"] == 0


@pytest.mark.parametrize("repair", [False, pytest.param(True, marks=pytest.mark.ci)])
def test_recovery_finishes_a_wipe_that_a_kill_cut_short(make_mount, medium, repair):
    mount = make_mount("commit=1", medium=medium, size="64M")
    markers = {"contents": new_marker()}
    mark(mount)

    def killed_in_mid_wipe():
        (mount / "large").write_bytes(filled(markers["contents"], 40 * MIB))
        first = mount.dump("inode", "large")["extents"][0]["pool_offset"]
        with opened(mount.pool, os.O_RDONLY) as pool:
            (mount / "large").unlink()
            wait_until(
                lambda: os.pread(pool, 16, first) != filled(markers["contents"], 16), "a pass"
            )
        mount.kill()
        if found_in(mount.pool, markers):
            return True
        mount.start()
        finish_wipes(mount)

    wait_until(killed_in_mid_wipe, "a kill before the wipe's end", timeout=90)
    assert mount.dump()["wipes"]["pending"] > 0
    with open(mount.pool, "rb") as pool:
        owner = mount.dump("owner", pool.read().find(markers["contents"].encode()))
    assert owner["class"] == "wiping" and owner["inode"] is None and owner["given_up_by"] > 0
    run(program("fsck.adaptfs"), "-y" if repair else "-n", mount.pool)
    mount.start()
    wait_until(lambda: mount.stats()["wipes"]["pending_bytes"] == 0, "recovery to finish the wipe")
    assert not found_in(mount.pool, markers)


def test_the_flag_is_shown_inherited_and_traced(make_mount):
    mount = make_mount(size="32M")
    (mount / "plain").write_text("plain")
    (mount / "folder").mkdir()
    mark(mount / "folder")
    (mount / "folder" / "below").mkdir()
    secret = mount / "folder" / "below" / "secret"
    secret.write_text("contents-marker")
    os.setxattr(secret, "user.name-marker", b"value-marker")
    mount.remount()
    assert is_marked(secret) and not is_marked(mount / "plain")

    raw = mount.pool.read_bytes()
    for marker in (b"contents-marker", b"user.name-marker", b"value-marker"):
        owner = mount.dump("owner", raw.index(marker))
        assert (owner["flags"], owner["paths"]) == ("secure", [{"path": "/folder/below/secret"}])
    assert mount.dump("owner", mount.dump("inode", "plain")["offset"])["flags"] is None
    run(need("chattr"), "-s", secret)
    assert mount.dump("owner", raw.index(b"contents-marker"))["flags"] is None


def test_marking_a_file_wipes_its_past_from_the_journal(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    markers = {"name": new_marker(), "contents": new_marker()}
    path = mount / markers["name"]
    path.write_bytes(bytes(100))
    overwrite(path, 10, markers["contents"].encode())
    mount.remount()
    mark(path)
    path.unlink()
    finish_wipes(mount)
    assert not found_in(mount.pool, markers)


@pytest.mark.parametrize("marked", [True, False])
def test_marking_a_file_wipes_the_log_of_a_client_that_is_writing_it(make_mount, spawn, marked):
    mount = make_mount(size="32M")
    markers = {"log": new_marker()}
    script = """if True:
        import os, select, sys
        fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
        os.write(fd, bytes(4096))
        for _ in range(500):
            os.pwrite(fd, sys.argv[2].encode(), 100)
        print(flush=True)
        while not select.select([sys.stdin], [], [], 0.01)[0]:
            os.pwrite(fd, sys.argv[2].encode(), 100)"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    client = spawn(program("adapt-run"), *PYTHON, script, mount / "file", markers["log"], **pipes)
    client.stdout.readline()
    assert mount.stats()["direct"]["write_leases"] > 0
    run(need("chattr"), "+s" if marked else "+d", mount / "file")
    (mount / "file").unlink()
    if marked:
        assert_refused(finish_wipes(mount, status=None), "still hold", "close")
    client.communicate(timeout=60)
    finish_wipes(mount)
    assert bool(found_in(mount.pool, markers)) != marked


def test_an_open_file_delays_its_wipe_and_says_so(make_mount):
    mount = make_mount(size="32M")
    markers = {"contents": new_marker()}
    mark(mount)
    with opened(mount / "file") as fd:
        os.write(fd, markers["contents"].encode())
        (mount / "file").unlink()
        assert_refused(finish_wipes(mount, status=None), "still hold 1 deleted file")
        assert found_in(mount.pool, markers)
    finish_wipes(mount)
    assert not found_in(mount.pool, markers)
    mount.remount("ro")
    assert_refused(finish_wipes(mount, status=None), "read-only")
