"""Applies the same seeded system calls to a mount and to a kernel file system, as several users,
and compares every result, every errno and the trees.

ADAPT_SEED repeats or varies a run. tests/fs/ does the same below FUSE, with far more operations.
"""

import contextlib
import ctypes
import errno
import mmap
import os
import random
import stat
import struct

import pytest

from support import LONG, acting_as, libc, run

NAMES = ["a", "b", "c", "d", "e", "n" * 255, "\udcff \n"]
IDS = [0, 61001, 61002]
OLD = 10**18  # nanoseconds; times before this were set by the test, and must be equal
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"


def attributes(found):
    size = None if stat.S_ISDIR(found.st_mode) else found.st_size
    return (
        oct(found.st_mode),
        found.st_nlink,
        found.st_uid,
        found.st_gid,
        found.st_rdev,
        size,
        min(found.st_mtime_ns, OLD),
    )


class Side:
    """One of the two trees, with the files that are open in it. Each method is an operation."""

    def __init__(self, root):
        self.root = root
        self.files = {}

    def at(self, path):
        return os.fsencode(os.path.join(self.root, path))

    def close_all(self):
        while self.files:
            os.close(self.files.popitem()[1])

    def open(self, slot, path, flags, mode):
        opened = os.open(self.at(path), flags | os.O_NONBLOCK, mode)
        if not stat.S_ISREG(os.fstat(opened).st_mode):
            return os.close(opened)
        if slot in self.files:
            os.close(self.files[slot])
        self.files[slot] = opened

    def on_file(self, function, slot, *arguments):
        result = function(self.files[slot], *arguments)
        return result, attributes(os.fstat(self.files[slot]))

    def on_path(self, function, path, *arguments):
        return function(self.at(path), *arguments), attributes(os.lstat(self.at(path)))

    def remove(self, function, path):
        function(self.at(path))

    def rename(self, source, target, flags):
        libc("renameat2", -100, self.at(source), -100, self.at(target), flags)

    def link(self, source, target):
        os.link(self.at(source), self.at(target), follow_symlinks=False)

    def name_file(self, slot, target):
        libc("linkat", -100, b"/proc/self/fd/%d" % self.files[slot], -100, self.at(target), 0x400)

    def copy(self, source, target, length, source_at, target_at):
        return os.copy_file_range(
            self.files[source], self.files[target], length, source_at, target_at
        )

    def tree(self):
        found = {}
        first_names = {}
        for folder, folders, files in os.walk(self.root):
            folders.sort()
            for path in [folder, *(os.path.join(folder, name) for name in sorted(files))]:
                name, info = os.path.relpath(path, self.root), os.lstat(path)
                found[name] = (
                    attributes(info),
                    first_names.setdefault(info.st_ino, name),
                    all_xattrs(path),
                    contents(path, info.st_mode),
                )
        return found


def all_xattrs(path):
    return {
        name: os.getxattr(path, name, follow_symlinks=False)
        for name in os.listxattr(path, follow_symlinks=False)
        if name != "security.selinux"
    }


def contents(path, mode):
    if stat.S_ISREG(mode):
        with open(path, "rb") as file:
            return file.read()
    return os.readlink(path) if stat.S_ISLNK(mode) else None


def stamp(file):
    """For calls that may change nothing, after which file systems differ in the mtime."""
    user = os.geteuid()
    os.seteuid(0)
    os.utime(file, ns=(1, 1))
    os.seteuid(user)


def fallocate(file, mode, offset, length):
    try:
        libc("fallocate", file, mode, ctypes.c_long(offset), ctypes.c_long(length))
    finally:
        stamp(file)


def store_through_mapping(file, offset, data):
    size = os.fstat(file).st_size
    if offset + len(data) <= size:
        with mmap.mmap(file, size) as view:
            view[offset : offset + len(data)] = data
            view.flush()
        stamp(file)


def truncate(path, size):
    before = os.stat(path).st_size
    os.truncate(path, size)
    if size == before:
        stamp(path)


def make_symlink(path, target):
    os.symlink(target, path)


def set_times(path, times):
    os.utime(path, **times)


def listing(path):
    return sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in os.scandir(path))


class Generator:
    """Chooses operations, by looking at the reference so that most of them succeed."""

    def __init__(self, seed, reference, is_ext4):
        self.random = random.Random(seed)
        self.reference = reference
        self.is_ext4 = is_ext4

    def path(self, new=False):
        path = "."
        while True:
            present = sorted(os.listdir(os.path.join(self.reference.root, path)))
            known = present and self.random.random() < (0.5 if new else 0.95)
            path = os.path.join(path, self.random.choice(present if known else NAMES))
            if not os.path.isdir(self.reference.at(path)) or len(path) > 1000:
                return path + self.random.choice([""] * 50 + ["/a", "/", "/" + "x" * 256])
            if self.random.random() < (0.1 if new else 0.35):
                return path

    def mode(self):
        return self.random.choice(
            [0o777, 0o777, 0o6777, 0o2777, 0o1777, 0o2766, self.random.randrange(0o10000)]
        )

    def offset(self):
        near = self.random.choice([0, 4096, 8192, 65536, 200_000])
        return max(0, near + self.random.choice([0, -1, 1, self.random.randrange(-5000, 5000)]))

    def acl(self):
        tags = [
            (1, -1),
            *((2, i) for i in IDS if self.random.random() < 0.4),
            (4, -1),
            *((8, i) for i in IDS if self.random.random() < 0.3),
            (32, -1),
        ]
        if len(tags) > 3:
            tags.insert(-1, (16, -1))
        return struct.pack("<I", 2) + b"".join(
            struct.pack("<HHi", tag, self.random.choice([7, 7, 6, 5, 0]), who) for tag, who in tags
        )

    def name_operation(self):
        choose, old, new = self.random.choice, self.path(), self.path(new=True)
        flags = (
            choose([os.O_RDWR] * 4 + [os.O_RDONLY, os.O_WRONLY])
            | choose([0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_TRUNC, os.O_APPEND])
            | os.O_NOFOLLOW
        )
        slot = self.random.randrange(6)
        return choose(
            [
                ("open", slot, old, flags, self.mode()),
                ("open", slot, new, flags | os.O_CREAT, self.mode()),
                ("open", slot, new, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, self.mode()),
                ("open", slot, os.path.dirname(old), os.O_RDWR | os.O_TMPFILE, self.mode()),
                ("on_path", os.mkdir, new, self.mode()),
                ("on_path", os.mkdir, new, 0o777),
                ("on_path", os.mknod, new, choose([stat.S_IFIFO, stat.S_IFSOCK]) | self.mode()),
                ("on_path", make_symlink, new, "absent/" + "t" * choose([1, 200, 4088])),
                ("on_path", listing, os.path.dirname(old)),
                ("remove", os.unlink, old),
                ("remove", os.rmdir, old),
                ("link", old, new),
                ("rename", old, new, choose([0, 0, 1])),
                ("rename", old, self.path(), choose([0, 2])),
            ]
        )

    def attribute_operation(self):
        choose, path = self.random.choice, self.path()
        name = choose(["trusted.a", "security.a", *(["user.a", "user.b"] * 2 * self.is_ext4)])
        value = self.random.randbytes(choose([0, 9, 300]))
        when = self.random.randrange(-OLD, OLD)
        return "on_path", *choose(
            [
                (os.chmod, path, self.mode()),
                (os.lchown, path, choose([-1, *IDS]), choose([-1, *IDS])),
                (set_times, path, choose([{}, {"ns": (when, when)}, {"ns": (when, when)}])),
                (truncate, path, self.offset()),
                (os.setxattr, path, name, value, choose([0, os.XATTR_CREATE, os.XATTR_REPLACE])),
                (os.setxattr, path, choose([ACCESS_ACL, DEFAULT_ACL]), self.acl()),
                (os.removexattr, path, choose([name, ACCESS_ACL, DEFAULT_ACL])),
                (all_xattrs, path),
            ]
        )

    def file_operation(self):
        choose = self.random.choice
        slot, other = (choose(sorted(self.reference.files)) for _ in range(2))
        data = self.random.randbytes(1 + self.offset() // 2)
        modes = [0, KEEP_SIZE, KEEP_SIZE | PUNCH_HOLE]
        modes += [ZERO_RANGE, ZERO_RANGE | KEEP_SIZE] * self.is_ext4
        return choose(
            [
                ("on_file", os.pwrite, slot, data, self.offset()),
                ("on_file", os.write, slot, data),
                ("on_file", os.pread, slot, self.offset(), self.offset()),
                ("on_file", os.ftruncate, slot, self.offset()),
                ("on_file", os.fchmod, slot, self.mode()),
                ("on_file", os.fsync, slot),
                ("on_file", fallocate, slot, choose(modes), self.offset(), 1 + self.offset()),
                ("on_file", store_through_mapping, slot, self.offset(), data[:5000]),
                ("copy", slot, other, self.offset(), self.offset(), self.offset()),
                ("name_file", slot, self.path(new=True)),
            ]
        )

    def operation(self):
        kinds = [self.name_operation, self.attribute_operation]
        return self.random.choice(kinds + [self.file_operation] * bool(self.reference.files))()

    def user(self):
        return self.random.choice([0, *IDS]), self.random.choice(IDS)


def outcome(side, user, operation):
    with acting_as(*user):
        try:
            return "ok", getattr(side, operation[0])(*operation[1:])
        except OSError as error:
            return errno.errorcode[error.errno], None


def brief(value):
    words = [
        f"<{len(word)} bytes>" if isinstance(word, bytes) and len(word) > 60 else word
        for word in value
    ]
    return ascii(words).replace("n" * 255, "n*255")


@pytest.mark.root
@pytest.mark.timeout(900 if LONG else 120)
def test_random_calls_give_what_a_kernel_file_system_gives(make_mount, scratch, shm, cache):
    seed = f"{os.environ.get('ADAPT_SEED', 1)} {cache}"
    is_ext4 = run("findmnt", "-no", "FSTYPE", "-T", scratch).stdout.strip() == "ext4"
    mount = make_mount("allow_other", "suid", f"cache={cache}")
    ours, theirs = Side(mount / "top"), Side((scratch if is_ext4 else shm) / "top")
    generator = Generator(seed, theirs, is_ext4)
    steps, successes = 50_000 if LONG else 2500, 0
    with contextlib.ExitStack() as endings:
        for side in ours, theirs:
            side.root.mkdir()
            side.root.chmod(0o777)
            endings.callback(side.close_all)
        for step in range(1, steps + 1):
            os.umask(generator.random.choice([0, 0, 0o022, 0o077]))
            user, operation = generator.user(), generator.operation()
            expected = outcome(theirs, user, operation)
            assert (
                outcome(ours, user, operation) == expected
            ), f"step {step} of seed {seed!r}, as {user}: {brief(operation)}"
            successes += expected[0] == "ok"
            if step % 500 == 0:
                assert ours.tree() == theirs.tree(), f"after step {step} of seed {seed!r}"
    assert successes > steps // 4
    mount.remount()
    assert ours.tree() == theirs.tree()
