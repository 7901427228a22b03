"""kill -9 of the daemon under load loses no call that had returned, and leaks no space.

ADAPT_KILL_ROUNDS sets the rounds for each medium, and ADAPT_CRASH_SEED the load.
"""

import concurrent.futures
import errno
import os
import random
import shutil
import threading
import time

import pytest

from support import CI, KIB, LONG, wait_until

ROUNDS = int(os.environ.get("ADAPT_KILL_ROUNDS", 500 if LONG else 25 if CI else 4))
SEED = os.environ.get("ADAPT_CRASH_SEED", "1")
WORKERS = 4
PAGE = 4 * KIB
# The kernel gives EIO for a request that the daemon was killed while reading or answering.
DEAD_MOUNT = (errno.ENOTCONN, errno.ECONNABORTED, errno.EIO)


class Worker:
    """Changes names of its own, in directories that all workers share.

    `tree` maps each of its paths to (contents, value of user.tag), as of the last call that
    returned. `pending` holds the other states that the call in flight may have left.
    """

    def __init__(self, number, directories, torn_overwrites):
        self.random = random.Random(f"{SEED} {number}")
        self.paths = [
            f"{directory}/{number}-{index}{'-long' * (index % 2) * 40}"
            for directory in directories
            for index in range(6)
        ]
        self.torn_overwrites = torn_overwrites
        self.tree = {}
        self.pending = []
        self.tearing = None
        self.calls = 0

    def call(self, changes, function, *arguments):
        after = {path: file for path, file in {**self.tree, **changes}.items() if file is not None}
        self.pending.append(after)
        function(*arguments)
        self.tree, self.pending, self.tearing = after, [], None
        self.calls += 1

    def write(self, path, descriptor):
        old, tag = self.tree[path]
        offset = self.random.choice((len(old), self.random.randint(0, len(old) + PAGE)))
        data = self.random.randbytes(self.random.choice((10, 3000, PAGE, 20000, 150000)))

        def after(count):
            return old[:offset].ljust(offset, b"\0") + data[:count] + old[offset + count :], tag

        # The kernel may split a write at a page's edge, and each request is atomic by itself.
        self.pending = [
            {**self.tree, path: after(count)}
            for count in range(PAGE - offset % PAGE, len(data), PAGE)
        ]
        self.tearing = path if self.torn_overwrites else None
        self.call({path: after(len(data))}, write_all, descriptor, data, offset)

    def change_contents(self, path):
        descriptor = os.open(path, os.O_RDWR)
        try:
            old, tag = self.tree[path]
            if len(old) > 400 * KIB or self.random.random() < 0.2:
                size = self.random.randint(0, min(len(old) + PAGE, 100 * KIB))
                self.call(
                    {path: (old[:size].ljust(size, b"\0"), tag)}, os.ftruncate, descriptor, size
                )
            if self.random.random() < 0.1:
                self.call({path: None}, os.unlink, path)
                os.write(descriptor, b"only the to-do list knows of these bytes" * 500)
                return
            self.write(path, descriptor)
            if self.random.random() < 0.05:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def step(self):
        path, other = self.random.sample(self.paths, 2)
        dice = self.random.random()
        if path not in self.tree:
            self.call({path: (b"", None)}, os.mknod, path)
        elif dice < 0.6:
            self.change_contents(path)
        elif dice < 0.8:
            self.call({path: None, other: self.tree[path]}, os.rename, path, other)
        elif dice < 0.9:
            tag = self.random.randbytes(self.random.choice((1, 100, 3000)))
            self.call({path: (self.tree[path][0], tag)}, os.setxattr, path, "user.tag", tag)
        else:
            self.call({path: None}, os.unlink, path)

    def work(self, killing):
        try:
            while not killing.is_set() or self.random.random() < 0.99:
                self.step()
        except OSError as error:
            if not killing.is_set() or error.errno not in DEAD_MOUNT:
                raise

    def matches(self, found, state):
        if self.tearing not in found:
            return found == state
        # On `file` the one overwrite in flight lands in place, so it may be there in part.
        (contents, tag), wanted = found[self.tearing], state[self.tearing]
        old, new = self.tree[self.tearing][0], self.pending[-1][self.tearing][0]
        return (
            {**found, self.tearing: wanted} == state
            and (len(contents), tag) == (len(wanted[0]), wanted[1])
            and (
                contents == wanted[0]
                or contents[len(old) :] == new[len(old) : len(contents)]
                and all(byte in pair for byte, *pair in zip(contents, old, new))
            )
        )

    def verify(self):
        found = {path: read_file(path) for path in self.paths if os.path.exists(path)}
        if not any(self.matches(found, state) for state in (self.tree, *self.pending)):
            wrong = [path for path in self.paths if found.get(path) != self.tree.get(path)]
            pytest.fail(f"after {self.calls} calls, these are in no allowed state: {wrong}")
        self.tree, self.pending, self.tearing = found, [], None


def write_all(descriptor, data, offset):
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


def read_file(path):
    with open(path, "rb") as file:
        return file.read(), os.getxattr(path, "user.tag") if os.listxattr(path) else None


def kill_under_load(mount, workers, pause):
    killing = threading.Event()
    calls = [worker.calls for worker in workers]
    with concurrent.futures.ThreadPoolExecutor(len(workers)) as threads:
        jobs = [threads.submit(worker.work, killing) for worker in workers]
        try:
            wait_until(
                lambda: any(job.done() for job in jobs)
                or all(worker.calls > before + 5 for worker, before in zip(workers, calls)),
                "the load",
            )
            time.sleep(pause)
        finally:
            killing.set()
            # The dead mount stays, or the workers would go on in the folder under it.
            mount.kill(detach=False)
        for job in jobs:
            job.result()


@pytest.mark.timeout(120 + 2 * ROUNDS)
def test_killing_the_daemon_under_load(make_mount, medium):
    mount = make_mount(medium=medium, size="64M")
    # The root directory keeps the page of slots that its first entry takes.
    (mount / "first").mkdir()
    (mount / "first").rmdir()
    mount.remount()
    free_at_first = mount.free_bytes()
    directories = [mount / "top", mount / "top" / "middle", mount / "top" / "middle" / "bottom"]
    for directory in directories:
        directory.mkdir()
    workers = [Worker(number, directories, medium == "file") for number in range(WORKERS)]
    pauses = random.Random(SEED)

    for _ in range(ROUNDS):
        kill_under_load(mount, workers, pauses.choice((0.01, 0.03, 0.15)) * pauses.random())
        mount.check()
        mount.start()
        for worker in workers:
            worker.verify()
        listed = {str(path) for directory in directories for path in directory.iterdir()}
        assert listed == {*map(str, directories[1:]), *(path for w in workers for path in w.tree)}

    shutil.rmtree(directories[0])
    mount.remount()
    assert mount.free_bytes() == free_at_first
    assert "fsck.adaptfs" not in mount.log(), "an EIO of the daemon's own"
    print(f"{ROUNDS} kills on {medium} kept all of {sum(w.calls for w in workers)} calls")
