"""The flags of chattr protect files and folders, even from root."""

import errno
import mmap
import os

import pytest

from support import need, opened, raises_errno, run, wait_until

pytestmark = [pytest.mark.root, pytest.mark.sanitize, pytest.mark.one_caller]


def chattr(change, *paths, **options):
    return run(need("chattr"), change, *paths, **options)


def flags(path):
    return run(need("lsattr"), "-d", path).stdout.split()[0].replace("-", "")


def assert_forbidden(*actions):
    for action in actions:
        with raises_errno(errno.EPERM):
            action()


def write_and_sync(path, data, open_flags=0):
    with opened(path, os.O_WRONLY | open_flags) as fd:
        os.write(fd, data)
        os.fsync(fd)


def punch(path):
    result = run("fallocate", "--punch-hole", "--length", "2", path, status=1)
    assert os.strerror(errno.EPERM) in result.stderr


@pytest.mark.parametrize("flag", ["i", "a"])
def test_a_protected_file_keeps_its_bytes_name_and_attributes(mount, cache, flag):
    file, other = mount / "file", mount / "other"
    file.write_text("kept")
    other.write_text("other")
    os.setxattr(file, "user.colour", b"blue")
    chattr(f"+{flag}", file)
    mount.crash()
    assert flags(file) == flag
    punch(file)
    assert_forbidden(
        file.unlink,
        lambda: file.rename(mount / "new"),
        lambda: other.rename(file),
        lambda: os.link(file, mount / "new"),
        lambda: file.chmod(0o600),
        lambda: os.chown(file, 1, 1),
        lambda: os.utime(file, (1, 1)),
        lambda: os.truncate(file, 1),
        lambda: file.write_text("truncated"),
        lambda: os.setxattr(file, "user.colour", b"red"),
        lambda: os.removexattr(file, "user.colour"),
        lambda: write_and_sync(file, b"over"),
    )
    wait_until(lambda: file.read_text() == "kept", "a write-back cache to lose the refused bytes")
    mount.remount()
    assert file.read_text() == "kept"
    chattr(f"-{flag}", file)
    file.unlink()


def test_only_an_append_only_file_grows(mount, cache):
    for flag in "ia":
        (mount / flag).write_text("first")
        chattr(f"+{flag}", mount / flag)
    assert_forbidden(lambda: write_and_sync(mount / "i", b" second", os.O_APPEND))
    write_and_sync(mount / "a", b" second", os.O_APPEND)
    mount.remount()
    assert [(mount / flag).read_text() for flag in "ia"] == ["first", "first second"]


def test_a_mapping_cannot_change_an_immutable_file(mount, cache):
    (mount / "file").write_text("kept")
    with opened(mount / "file") as fd, mmap.mmap(fd, 0) as mapped:
        chattr("+i", mount / "file")
        mapped[:] = b"over"
        assert_forbidden(mapped.flush)
        wait_until(lambda: mapped[:] == b"kept", "the kernel to lose the refused bytes")
    assert (mount / "file").read_text() == "kept"


def test_a_protected_folder_keeps_its_names(mount):
    for flag in "ia":
        (mount / flag).mkdir()
        (mount / flag / "file").touch()
        chattr(f"+{flag}", mount / flag)
        assert_forbidden(
            (mount / flag / "file").unlink,
            lambda: (mount / flag / "file").rename(mount / "new"),
            lambda: (mount / flag).rename(mount / "new"),
        )
        (mount / flag / "file").write_text("its files are not protected")
    assert_forbidden((mount / "i/new").touch, (mount / "i/new").mkdir)
    (mount / "a/new").touch()
    assert flags(mount / "a/new") == ""


def test_the_owner_may_set_only_the_harmless_flags(make_mount):
    mount = make_mount("allow_other")
    (mount / "folder").mkdir()
    os.chown(mount / "folder", 1001, 1001)
    for change in ("+i", "+a"):
        assert "not permitted" in chattr(change, mount / "folder", user=1001, status=1).stderr
    assert "not supported" in chattr("+c", mount / "folder", user=1001, status=1).stderr
    chattr("+dA", mount / "folder", user=1001)
    (mount / "folder/heir").touch()
    assert flags(mount / "folder/heir") == "dA"
