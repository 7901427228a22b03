"""A pool from a newer adaptfs is refused by name, by every program, and is left untouched."""

import ctypes
import struct

import pytest

from support import KIB, is_mounted, program, run

TWINS = (0, 128 * KIB)
FIELDS = {
    "version": (16, "<I"),
    "compat": (24, "<Q"),
    "ro_compat": (32, "<Q"),
    "incompat": (40, "<Q"),
}


def checksum(data):
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
    xxh3.argtypes, xxh3.restype = (ctypes.c_char_p, ctypes.c_size_t), ctypes.c_uint64
    return xxh3(bytes(data), len(data))


def set_field(pool, field, value, twins=TWINS):
    offset, layout = FIELDS[field]
    with pool.open("r+b") as file:
        for twin in twins:
            file.seek(twin)
            superblock = bytearray(file.read(512))
            struct.pack_into(layout, superblock, offset, value)
            struct.pack_into("<Q", superblock, 8, checksum(superblock[16:]))
            file.seek(twin)
            file.write(superblock)


@pytest.fixture
def unmounted(make_mount):
    """A pool that needs recovery, so that any opening at all would change it."""
    mount = make_mount(size="32M")
    (mount / "file").write_text("contents")
    mount.kill()
    return mount


@pytest.mark.parametrize("twins", (TWINS, TWINS[1:]), ids=("both_twins", "one_twin"))
@pytest.mark.parametrize(
    "field, value, named",
    (("version", 2, "format version 2"), ("incompat", 0x40, "feature flags 0x40")),
)
def test_every_program_refuses_it(unmounted, field, value, named, twins):
    pool, point = unmounted.pool, unmounted.path
    unmounted.check_at_end = False
    set_field(pool, field, value, twins)
    before = pool.read_bytes()
    for name, *arguments in (
        ("adaptfs", pool, point),
        ("adaptfs", pool, point, "-o", "ro"),
        ("adaptfs", pool, point, "-o", "size=64M"),
        ("fsck.adaptfs", "-n", pool),
        ("fsck.adaptfs", "-y", pool),
        ("adapt-dump", pool, "summary"),
    ):
        result = run(program(name), *arguments, status=None)
        assert result.returncode == 8 if name == "fsck.adaptfs" else result.returncode > 0
        assert named in result.stderr and "newer adaptfs" in result.stderr
    assert "--force" in run(program("mkfs.adaptfs"), "--size", "32M", pool, status=1).stderr
    assert not is_mounted(point)
    assert pool.read_bytes() == before


def test_an_unknown_read_only_flag_allows_reading_only(unmounted):
    set_field(unmounted.pool, "ro_compat", 0x8)
    before = unmounted.pool.read_bytes()
    refusal = run(program("adaptfs"), unmounted.pool, unmounted.path, status=1).stderr
    assert "0x8" in refusal and "-o ro" in refusal
    unmounted.start("ro")
    assert (unmounted / "file").read_text() == "contents"
    unmounted.stop()
    assert unmounted.pool.read_bytes() == before


def test_an_unknown_compatible_flag_is_ignored_and_kept(unmounted):
    set_field(unmounted.pool, "compat", 0x8)
    unmounted.start()
    (unmounted / "file").write_text("changed")
    unmounted.stop()
    with unmounted.pool.open("rb") as pool:
        assert struct.unpack_from("<Q", pool.read(512), FIELDS["compat"][0]) == (0x8,)


def test_an_unfinished_repair_allows_reading_and_repairing_only(unmounted):
    set_field(unmounted.pool, "ro_compat", 0x1)
    assert "cut off" in run(program("adaptfs"), unmounted.pool, unmounted.path, status=1).stderr
    unmounted.start("ro")
    unmounted.stop()
    run(program("fsck.adaptfs"), "-p", unmounted.pool, status=1)
    unmounted.start("rw")
    assert (unmounted / "file").read_text() == "contents"
