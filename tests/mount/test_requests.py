"""What ordinary calls cost in FUSE requests once the kernel's caches are warm."""

import contextlib
import os

import pytest

from support import KIB, MIB, acting_as, need, noise, opened, run

ROUNDS = 50
CONTENT = noise(16 * KIB)
USER = 1001


class Scene:
    """A folder with a file, a link and other entries, and somebody who works in it."""

    def __init__(self, mount, worker):
        self.mount = mount
        self.worker = worker
        self.folder = mount / "folder"
        self.file = self.folder / "file"

    def cost(self, action):
        """The requests of ROUNDS calls of `action`, in the steady state."""
        with self.worker():
            for _ in range(3):
                action()
        with self.mount.counting_requests() as requests, self.worker():
            for _ in range(ROUNDS):
                action()
        return requests


@pytest.fixture(params=["plain", "xattrs", pytest.param("acls", marks=pytest.mark.root)])
def scene(request, make_mount):
    if request.param == "acls":
        scene = Scene(make_mount("allow_other"), lambda: acting_as(USER))
        os.chown(scene.mount, USER, USER)
    else:
        scene = Scene(make_mount(), contextlib.nullcontext)
    scene.folder.mkdir(0o700)
    if request.param == "acls":  # which alone let the worker in
        run(need("setfacl"), "-m", f"u:{USER}:rwx,d:u:{USER}:rwx", scene.folder)
    scene.file.write_bytes(CONTENT)
    (scene.folder / "link").symlink_to("file")
    for number in range(300):
        (scene.folder / str(number)).touch()
    if request.param != "plain":
        for path in (scene.folder, scene.file):
            os.setxattr(path, "user.colour", b"blue")
    return scene


def test_warm_reading_costs_nothing(scene):
    def stat():
        assert scene.file.stat().st_size == len(CONTENT)

    def stat_through_a_link():
        assert (scene.folder / "link").stat().st_size == len(CONTENT)

    def stat_of_a_missing_name():
        assert not (scene.folder / "missing").exists()

    def listing():
        assert len(os.listdir(scene.folder)) == 302

    def open_read_close():
        with opened(scene.file, os.O_RDONLY) as fd:
            assert os.read(fd, MIB) == CONTENT

    actions = [stat, stat_through_a_link, stat_of_a_missing_name, listing, open_read_close]
    costs = {action.__name__: scene.cost(action) for action in actions}
    assert costs == {action.__name__: {} for action in actions}


def test_an_aligned_write_costs_one_request_and_fsync_none(scene):
    with scene.worker():
        fd = os.open(scene.file, os.O_RDWR)
    with open(fd, "rb", buffering=0):
        for block in (bytes(4 * KIB), bytes(MIB)):
            assert scene.cost(lambda: os.pwrite(fd, block, 0)) == {"write": ROUNDS}
            assert scene.cost(lambda: os.write(fd, block)) == {"write": ROUNDS}
        assert scene.cost(lambda: (os.pwrite(fd, CONTENT, 0), os.fsync(fd))) == {"write": ROUNDS}
        assert scene.cost(lambda: os.fdatasync(fd)) == {}


@pytest.mark.root
def test_passing_through_somebody_elses_root_costs_one_request_at_most(make_mount):
    """Newer kernels never cache the ACL of a FUSE mount's root, which only its owner can skip."""
    scene = Scene(make_mount("allow_other"), lambda: acting_as(USER))
    scene.folder.mkdir()
    scene.file.touch()
    assert scene.cost(scene.file.stat) in ({}, {"getxattr": ROUNDS})
    scene.mount.path.chmod(0o705)  # with no group bits, no ACL can apply
    assert scene.cost(scene.file.stat) == {}


def test_fsync_reaches_the_daemon_of_a_file_pool(make_mount):
    scene = Scene(make_mount(medium="file"), contextlib.nullcontext)
    scene.folder.mkdir()
    with opened(scene.file) as fd, opened(scene.folder, os.O_RDONLY) as folder:
        assert scene.cost(lambda: os.fsync(fd)) == {"fsync": ROUNDS}
        assert scene.cost(lambda: os.fsync(folder)) == {"fsyncdir": ROUNDS}


def test_a_cold_listing_brings_the_attributes_along(mount):
    for number in range(1000):
        (mount / str(number)).touch()
    mount.remount()
    with mount.counting_requests() as requests:
        assert sum(entry.stat().st_nlink for entry in os.scandir(mount)) == 1000
    assert sum(requests.values()) < 100, requests
