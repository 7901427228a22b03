"""adapt-dump --tar gets every file out, and destroys nothing on the way."""

import os
import resource
import socket
import stat

import pytest
from dump_support import adapt_dump, make_awkward_tree, make_varied_tree, unpack
from support import GIB, KIB, MIB, TIB, need, program, run
from trees import assert_tree, snapshot


def test_gnu_tar_restores_the_tree(mount, scratch):
    make_varied_tree(mount.path)
    make_awkward_tree(mount / "docs")
    with open(mount / "reserved", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, MIB)
        file.write(b"only this is written")
    with open(mount / ("sparse\n" + "é" * 100), "wb") as file:
        file.truncate(MIB)
    expected = snapshot(mount)
    assert "tar --sparse" in adapt_dump("--tar", scratch / "all.tar", mount.pool, status=1).stderr
    mount.kill()

    assert adapt_dump("--tar", scratch / "all.tar", mount.pool).stderr == ""
    assert stat.S_IMODE((scratch / "all.tar").stat().st_mode) == 0o600
    restored = unpack(scratch / "all.tar", scratch / "out")
    assert_tree(restored, expected)
    assert (restored / "holes").stat().st_blocks * 512 < 256 * KIB
    piped = adapt_dump("--tar", "-", mount.pool, text=False).stdout
    assert piped == (scratch / "all.tar").read_bytes()

    (scratch / "acls").mkdir()
    run("tar", "-xpf", scratch / "all.tar", "-C", scratch / "acls", "--acls")
    assert "user:4242:r--" in run(need("getfacl"), "-n", scratch / "acls/docs/small").stdout
    assert "default:user:4243:r-x" in run(need("getfacl"), "-n", scratch / "acls/docs/deep").stdout


@pytest.mark.root
def test_devices_large_ids_huge_holes_and_deep_paths(mount, scratch):
    os.mknod(mount / "device", stat.S_IFBLK | 0o600, os.makedev(259, 70000))
    os.chown(mount / "device", 4_000_000_000, 3_000_000_000)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(mount / "socket"))
    with open(mount / "huge", "wb") as file:
        os.pwrite(file.fileno(), b"far", TIB + 9 * GIB)
    folder = os.open(mount, os.O_RDONLY)
    for _ in range(300):
        os.mkdir("d" * 50, dir_fd=folder)
        folder, above = os.open("d" * 50, os.O_RDONLY, dir_fd=folder), folder
        os.close(above)
    os.close(folder)
    mount.stop()

    assert "/socket is left out" in adapt_dump("--tar", scratch / "all.tar", mount.pool).stderr
    assert "./" + ("d" * 50 + "/") * 300 in run("tar", "-tf", scratch / "all.tar").stdout.split()
    run("tar", "-xpf", scratch / "all.tar", "-C", scratch, "./device", "./huge")
    device = (scratch / "device").stat()
    assert (device.st_rdev, device.st_uid, device.st_gid) == (
        os.makedev(259, 70000),
        4_000_000_000,
        3_000_000_000,
    )
    with open(scratch / "huge", "rb") as file:
        assert os.pread(file.fileno(), 10, TIB + 9 * GIB - 1) == b"\0far"


@pytest.mark.parametrize("option", ["--tar", "--html"])
def test_only_its_own_output_is_replaced(shm, option):
    pool, notes, output = shm / "pool", shm / "notes", shm / "output"
    run(program("mkfs.adaptfs"), "--size", "32M", pool)
    notes.write_text("precious")
    assert "is a pool" in adapt_dump("--force", option, pool, pool, status=1).stderr
    assert "--force" in adapt_dump(option, notes, pool, status=1).stderr
    assert notes.read_text() == "precious"
    adapt_dump(option, output, pool)
    adapt_dump(option, output, pool)
    adapt_dump("--force", option, notes, pool)
    assert notes.read_bytes() == output.read_bytes()

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    assert "too large" in adapt_dump(option, output, pool, status=1, preexec_fn=little_room).stderr
    assert notes.read_bytes() == output.read_bytes()
    assert "No space left" in adapt_dump(option, "/dev/full", pool, status=1).stderr
    assert sorted(os.listdir(shm)) == ["notes", "output", "pool"]
    run(program("fsck.adaptfs"), "-n", pool)
