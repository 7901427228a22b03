"""Somebody who is not root makes, mounts and unmounts a pool.

Each test has a mount namespace with its own /dev/fuse and /etc/fuse.conf, and leaves the machine's
as they are.
"""

import json
import os
import shutil
import subprocess

import pytest

from support import BIN, NOBODY, assert_refused, mount_table, run

pytestmark = pytest.mark.root

SET_UP = """
    mount -t tmpfs -o dev,mode=755 none private
    mknod -m 666 private/fuse c 10 229
    touch private/fuse.conf
    mount --bind private/fuse /dev/fuse
    mount --bind private/fuse.conf /etc/fuse.conf
    echo ready
    exec sleep 300
"""


class Namespace:
    def __init__(self, scratch, spawn):
        self.scratch = scratch
        self.home = scratch / "home"
        (scratch / "private").mkdir()
        (self.home / "mnt").mkdir(parents=True)
        run("chown", "-R", f"{NOBODY}:{NOBODY}", self.home)
        shutil.copytree(BIN, scratch / "bin")  # the build may be in a folder that only root enters
        self.holder = spawn(
            "unshare",
            "--mount",
            "--propagation",
            "private",
            "sh",
            "-ec",
            SET_UP,
            cwd=scratch,
            stdout=subprocess.PIPE,
        )
        assert self.holder.stdout.readline() == b"ready\n"
        # Copies of the mounts of other tests would keep their daemons from leaving.
        for point in self.mounts():
            if not scratch.is_relative_to(point):
                self.as_root("umount", "-lc", point, status=None)

    def mounts(self):
        return [point for point, kind in mount_table(self.holder.pid) if kind == "fuse.adaptfs"]

    def as_root(self, *command, **options):
        return run("nsenter", "--mount", "--target", self.holder.pid, *command, **options)

    def as_user(self, script, **options):
        return self.as_root(
            "setpriv",
            f"--reuid={NOBODY}",
            f"--regid={NOBODY}",
            "--clear-groups",
            "env",
            "-i",
            "-C",
            self.home,
            f"HOME={self.home}",
            f"PATH={self.scratch}/bin:/usr/bin:/bin",
            "sh",
            "-ec",
            script,
            **options,
        )


@pytest.fixture
def namespace(scratch, spawn):
    namespace = Namespace(scratch, spawn)
    yield namespace
    namespace.as_root("umount", "-lfc", namespace.home / "mnt", status=None)


def test_an_ordinary_user_mounts_works_and_unmounts(namespace):
    namespace.as_user("mkfs.adaptfs --size 64M pool; adaptfs pool mnt; echo text > mnt/file")
    assert namespace.home / "mnt" in namespace.mounts()
    stats = json.loads(namespace.as_user("adapt-ctl stats --json mnt").stdout)
    assert stats["requests"]["write"] == 1
    namespace.as_user("fusermount3 -u mnt; fsck.adaptfs -n pool")
    seen = namespace.as_user("adaptfs pool mnt; cat mnt/file; stat -c %u mnt mnt/file").stdout
    assert seen.split() == ["text", str(NOBODY), str(NOBODY)]
    namespace.as_user("fusermount3 -u mnt; fsck.adaptfs -n pool")
    assert namespace.home / "mnt" not in namespace.mounts()


def test_an_ordinary_user_replaces_a_dead_mount(namespace):
    namespace.as_user(
        """
        adaptfs pool mnt -f -o size=64M >log 2>&1 &
        timeout 30 sh -c 'until mountpoint -q mnt; do sleep 0.01; done'
        echo kept > mnt/file
        kill -9 $!; wait $! || true
        """
    )
    assert namespace.as_user("adaptfs pool mnt; cat mnt/file").stdout == "kept\n"
    namespace.as_user("fusermount3 -u mnt; fsck.adaptfs -n pool")
    assert namespace.home / "mnt" not in namespace.mounts()


@pytest.mark.parametrize(
    "obstacle, options, words",
    [
        ("chmod 600 ../private/fuse", "rw", ["/dev/fuse", "permission"]),
        ("chown 0:0 mnt", "rw", ["mnt", "permission"]),
        ("true", "allow_other", ["user_allow_other", "/etc/fuse.conf"]),
    ],
    ids=["no right to use FUSE", "somebody else's mount point", "allow_other"],
)
def test_missing_rights_get_one_message_and_change_nothing(namespace, obstacle, options, words):
    namespace.as_user("mkfs.adaptfs --size 32M pool")
    namespace.as_root("env", "-C", namespace.home, *obstacle.split())
    before = (namespace.home / "pool").read_bytes()
    for command in (f"adaptfs pool mnt -o {options}", f"adaptfs new mnt -o size=32M,{options}"):
        assert_refused(namespace.as_user(command, status=None), *words)
    assert sorted(os.listdir(namespace.home)) == ["mnt", "pool"]
    assert (namespace.home / "pool").read_bytes() == before
    assert namespace.home / "mnt" not in namespace.mounts()


def test_somebody_elses_pool_is_refused(namespace):
    run(BIN / "mkfs.adaptfs", "--size", "32M", namespace.home / "pool")
    assert_refused(namespace.as_user("adaptfs pool mnt", status=None), "pool", "permission")
