"""Several users share one mount under the rules of a kernel file system."""

import errno
import os
import shutil
import stat

import pytest

from support import NOBODY, acting_as, need, opened, raises_errno, run

pytestmark = [pytest.mark.root, pytest.mark.sanitize, pytest.mark.one_caller]

ALICE, BOB, TEAM = 1001, 1002, 2000
NET_RAW_CAPABILITY = bytes.fromhex("0100000200200000000000000000000000000000")


@pytest.fixture
def shared(make_mount):
    """A mount whose root is like /tmp."""
    mount = make_mount("allow_other")
    mount.path.chmod(0o1777)
    return mount


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_mount_is_private_without_allow_other(mount):
    mount.path.chmod(0o777)
    with acting_as(ALICE), raises_errno(errno.EACCES):
        os.listdir(mount)


def test_modes_and_the_sticky_bit_keep_users_apart(shared):
    with acting_as(ALICE):
        (shared / "folder").mkdir()
        (shared / "folder/secret").write_text("secret")
        (shared / "file").write_text("public")
    with acting_as(BOB):
        assert (shared / "folder/secret").read_text() == "secret"
    with acting_as(ALICE):
        (shared / "folder").chmod(0o700)
    for _ in ("with the kernel's caches warm", "and cold"):
        with acting_as(BOB):
            assert (shared / "file").read_text() == "public"
            for action in (
                (shared / "folder/secret").read_text,
                (shared / "file").touch,
                lambda: os.truncate(shared / "file", 0),
                lambda: os.setxattr(shared / "file", "user.a", b""),
            ):
                with raises_errno(errno.EACCES):
                    action()
            for action in (
                (shared / "file").unlink,
                lambda: (shared / "file").chmod(0o777),
                lambda: (shared / "file").rename(shared / "mine"),
                lambda: os.chown(shared / "file", BOB, BOB),
            ):
                with raises_errno(errno.EPERM):
                    action()
        shared.remount()
    assert ((shared / "file").stat().st_uid, (shared / "file").stat().st_gid) == (ALICE, ALICE)


def test_a_setgid_folder_passes_its_group_on(shared):
    team = shared / "team"
    team.mkdir()
    os.chown(team, 0, TEAM)
    team.chmod(0o2777)
    with acting_as(ALICE, groups=[TEAM]):
        (team / "folder").mkdir()
        os.mknod(team / "member", 0o2755)
    with acting_as(BOB):
        os.mknod(team / "outsider", 0o2755)
    shared.remount()
    assert {
        path.name: (path.stat().st_uid, path.stat().st_gid, mode(path)) for path in team.iterdir()
    } == {
        "folder": (ALICE, TEAM, 0o2755),
        "member": (ALICE, TEAM, 0o2755),
        "outsider": (BOB, TEAM, 0o755),
    }


def test_acls_grant_inherit_and_follow_the_mode(shared):
    folder = shared / "folder"
    folder.mkdir(0o700)
    run(need("setfacl"), "-m", f"u:{ALICE}:rwx,g:{TEAM}:x,d:g:{TEAM}:rw", folder)
    with acting_as(ALICE):
        (folder / "file").write_text("text")
    shared.remount()
    assert mode(folder / "file") == 0o660, "a default ACL replaces the umask"
    with acting_as(BOB), raises_errno(errno.EACCES):
        (folder / "file").read_text()
    with acting_as(BOB, groups=[TEAM]):
        (folder / "file").write_text("by the team")
    (folder / "file").chmod(0o640)
    with acting_as(BOB, groups=[TEAM]):
        assert (folder / "file").read_text() == "by the team"
        with raises_errno(errno.EACCES):
            (folder / "file").write_text("past the mask")


CHANGES = {
    "write": lambda fd: os.write(fd, b"x"),
    "truncate": lambda fd: os.ftruncate(fd, 1),
    "fallocate": lambda fd: os.posix_fallocate(fd, 0, 10000),
    "copy": lambda fd: os.copy_file_range(fd, fd, 2, 0, 10),
    "chown": lambda fd: os.fchown(fd, -1, ALICE),
    "reopen": lambda fd: os.close(os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_TRUNC)),
}


def privileges_after_changes(folder, user):
    found = {}
    files = [(0o6777, False), (0o2666, False), (0o777, True)]
    # When root writes a file with capabilities, FUSE sends the request that otherwise means "clear
    # setuid". A file that has both loses both, where the kernel's file systems would keep setuid.
    if user != 0:
        files.append((0o6777, True))
    for name, change in CHANGES.items():
        for before, capable in files:
            path = folder / f"{name}-{before:o}-{capable}"
            path.write_text("program")
            os.chown(path, ALICE, ALICE)
            path.chmod(before)
            if capable:
                os.setxattr(path, "security.capability", NET_RAW_CAPABILITY)
            with acting_as(user), opened(path) as fd:
                change(fd)
            found[path.name] = privileges(path)
    return found


def privileges(path):
    return oct(mode(path)), os.listxattr(path)


@pytest.mark.parametrize("user", [0, ALICE])
def test_changes_clear_privileges_as_the_kernel_does(make_mount, cache, scratch, user):
    mount = make_mount("allow_other", f"cache={cache}")
    expected = privileges_after_changes(scratch, user)
    assert privileges_after_changes(mount.path, user) == expected
    mount.remount()
    assert {name: privileges(mount / name) for name in expected} == expected


def test_rights_come_from_the_open_and_not_the_mode(make_mount, cache):
    mount = make_mount("allow_other", f"cache={cache}")
    mount.path.chmod(0o1777)
    with acting_as(ALICE):
        with opened(mount / "file", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444) as fd:
            assert os.write(fd, b"12345678") == 8
            os.ftruncate(fd, 4)
            os.fsync(fd)
        with raises_errno(errno.EACCES):
            os.truncate(mount / "file", 0)
    run(
        "sh",
        "-ec",
        """
        git init -q origin; cp -r /usr/include/linux/netfilter origin; git -C origin add .
        git -C origin -c user.name=test -c user.email=test@invalid commit -qm test
        git clone -q --no-local origin clone; git -C clone fsck --full --strict
        diff -r -x .git origin clone
        """,
        cwd=mount,
        env={"PATH": os.path.dirname(need("git")), "HOME": str(mount)},
        user=NOBODY,
        group=NOBODY,
        extra_groups=[],
    )
    mount.remount()
    assert (mount / "file").read_bytes() == b"1234"


@pytest.mark.parametrize("options, identity", [("suid", ALICE), ("nosuid", NOBODY)])
def test_setuid_programs_follow_the_mount_option(make_mount, options, identity):
    mount = make_mount("allow_other", options)
    shutil.copy("/usr/bin/id", mount / "id")
    os.chown(mount / "id", ALICE, ALICE)
    (mount / "id").chmod(0o4755)
    assert int(run(mount / "id", "-u", user=NOBODY).stdout) == identity
