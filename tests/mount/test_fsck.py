"""fsck.adaptfs -n: its exit codes, its messages, and that it changes nothing."""

import contextlib
import hashlib
import os

from support import program, run


def fsck(*arguments, status):
    result = run(program("fsck.adaptfs"), *arguments, status=status)
    return result.stdout + result.stderr


def digest(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha1").digest(), path.stat().st_mtime_ns


def test_a_pool_that_needs_recovery_is_clean_and_stays_untouched(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    (mount / "directory").mkdir()
    (mount / "directory" / "file").write_bytes(b"x" * 10000)
    unlinked = os.open(mount / "unlinked", os.O_CREAT | os.O_WRONLY)
    os.unlink(mount / "unlinked")
    mount.kill()
    with contextlib.suppress(OSError):
        os.close(unlinked)

    before = digest(mount.pool)
    output = fsck("-n", mount.pool, status=0)
    assert "not closed cleanly" in output
    assert "frees 1 deleted file" in output
    assert "clean, 2 files, 2 directories" in output
    assert digest(mount.pool) == before


def test_damage_gives_4_and_stays_untouched(make_mount):
    mount = make_mount(size="32M", start=False)
    mount.check_at_end = False
    for offset, finding in ((100, "superblock 0"), (128 * 1024 + 100, "both superblocks")):
        with mount.pool.open("r+b") as pool:
            pool.seek(offset)
            pool.write(b"damage")
        before = digest(mount.pool)
        output = fsck("-n", mount.pool, status=4)
        assert finding in output and "damaged" in output
        assert digest(mount.pool) == before


def test_a_pool_that_was_cut_short_gives_4(make_mount):
    mount = make_mount(size="32M", start=False)
    mount.check_at_end = False
    os.truncate(mount.pool, 20 << 20)
    assert "cut short" in fsck("-n", mount.pool, status=4)


def test_what_cannot_be_checked_gives_8(make_mount, scratch):
    (scratch / "letter").write_text("not a pool\n")
    assert "does not exist" in fsck("-n", scratch / "missing\x1b[2J", status=8)
    assert "\x1b" not in fsck("-n", scratch / "missing\x1b[2J", status=8)
    assert "not an adaptfs pool" in fsck("-n", scratch / "letter", status=8)
    assert "directory" in fsck("-n", scratch, status=8)
    assert "in use" in fsck("-n", make_mount(size="32M").pool, status=8)


def test_a_bad_command_line_gives_16():
    for arguments in ((), ("-n",), ("--bogus", "pool"), ("one", "two")):
        assert "--help" in fsck(*arguments, status=16)
