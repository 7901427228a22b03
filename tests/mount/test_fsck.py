"""fsck.adaptfs: its exit codes, its messages, and what each mode may change."""

import contextlib
import hashlib
import os

from dump_support import make_varied_tree, overwrite, view
from support import PYTHON, program, run
from trees import assert_tree, snapshot

ANCHORS = 8192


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
    for arguments in ((), ("-n",), ("--bogus", "pool"), ("one", "two"), ("-n", "-y", "pool")):
        assert "--help" in fsck(*arguments, status=16)


def test_p_leaves_a_sound_pool_alone_and_refuses_one_in_use(make_mount):
    mount = make_mount(size="32M")
    assert "in use" in fsck("-y", mount.pool, status=8)
    mount.kill()
    before = digest(mount.pool)
    for option in ("-p", "-a", "-y"):
        assert "clean" in fsck(option, mount.pool, status=0)
    assert digest(mount.pool) == before


def test_p_repairs_what_costs_nothing(make_mount, medium):
    mount = make_mount(medium=medium, size="32M")
    make_varied_tree(mount.path)
    expected = snapshot(mount)
    mount.stop()
    overwrite(mount.pool, 0, 512)
    overwrite(mount.pool, ANCHORS, 4096)
    output = fsck("-p", mount.pool, status=1)
    assert "repair: a superblock is restored" in output and "rebuilt" in output
    mount.start()
    assert_tree(mount, expected)


def test_only_y_puts_a_file_in_lost_and_found(make_mount):
    mount = make_mount(size="32M")
    (mount / "needle").write_text("contents")
    (mount / "\x1b[2J").mkdir()
    inode = (mount / "needle").stat().st_ino
    mount.stop()
    overwrite(mount.pool, view(mount.pool, "inode", "\x1b[2J")["offset"], 8)
    overwrite(mount.pool, mount.pool.read_bytes().rindex(b"needle"), 1)

    refusal = fsck("-p", mount.pool, status=4)
    assert f"/lost+found/#{inode}" in refusal and "run fsck.adaptfs -y" in refusal
    output = fsck("-y", mount.pool, status=1)
    assert "repair: /\\x1b[2J has lost its owner" in output and "\x1b" not in output
    mount.start()
    assert (mount / f"lost+found/#{inode}").read_text() == "contents"


def test_y_declares_a_pool_beyond_repair_and_leaves_it(make_mount):
    mount = make_mount(size="32M", start=False)
    mount.check_at_end = False
    for twin in (0, 128 * 1024):
        overwrite(mount.pool, twin + 100, 8)
    before = digest(mount.pool)
    assert "beyond repair: both superblocks" in fsck("-y", mount.pool, status=4)
    assert digest(mount.pool) == before


def test_repair_keeps_the_writes_in_a_direct_clients_log(make_mount):
    mount = make_mount(size="64M")
    writer = """if True:
        import os, signal, sys
        fd = os.open(sys.argv[1], os.O_CREAT | os.O_RDWR)
        for number in range(2000):
            os.write(fd, b"%1000d" % number)
        os.kill(int(sys.argv[2]), signal.SIGKILL)
        os.kill(os.getpid(), signal.SIGKILL)
    """
    run(program("adapt-run"), *PYTHON, writer, mount / "file", mount.daemon.pid, status=-9)
    mount.kill()
    overwrite(mount.pool, ANCHORS + 128 * 8, 64)
    fsck("-p", mount.pool, status=1)
    mount.start()
    assert (mount / "file").read_bytes() == b"".join(b"%1000d" % n for n in range(2000))
