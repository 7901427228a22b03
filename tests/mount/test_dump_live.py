"""On a mount, a view shows one moment, blocks nobody for long, and keeps other users' secrets."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from dump_support import VIEWS, acl_for_user, adapt_dump, make_varied_tree, view
from support import program, run, wait_until

GUEST, CLUB = 54321, 54322

SHUTTLE = """
import os, sys
os.chdir(sys.argv[1])
while True:
    os.rename("a/ball", "z/ball")
    os.rename("z/ball", "a/ball")
"""


def fill(folder, count):
    folder.mkdir()
    for index in range(count):
        os.mknod(folder / str(index))


@pytest.mark.sanitize
def test_a_file_in_motion_is_seen_exactly_once(mount, spawn):
    fill(mount / "a", 0)
    fill(mount / "m", 1500)
    fill(mount / "z", 0)
    (mount / "a/ball").touch()
    shuttle = spawn(sys.executable, "-c", SHUTTLE, mount)
    wait_until(lambda: mount.stats()["requests"].get("rename"), "the first rename")
    for _ in range(8):
        tree = mount.dump("tree")
        assert tree["snapshot"]
        assert sum(row["path"].endswith("/ball") for row in tree["entries"]) == 1
    wait_until(lambda: not view(mount, "--no-freeze", "tree")["snapshot"], "a disturbed view")
    assert shuttle.poll() is None


def test_no_view_sets_an_access_time(make_mount):
    mount = make_mount("strictatime", "sans=off")
    make_varied_tree(mount.path)
    before = mount.dump("journal")["journal"]["commits"]
    for words in VIEWS + [["inode", "link"], ["graph", "link"], ["inode", "holes"]]:
        view(mount, *words, timeout=20)
    assert mount.dump("journal")["journal"]["commits"] == before


def test_a_reader_that_stalls_holds_no_writer_up(mount, spawn):
    fill(mount / "many", 1500)
    reader = spawn(program("adapt-dump"), "--json", mount, "tree", stdout=subprocess.PIPE)
    with reader.stdout:
        assert reader.stdout.read(1) == b"{"
        run("touch", mount / "meanwhile", timeout=20)
        assert reader.poll() is None
    adapt_dump("--html", mount / "page.html", mount)


@pytest.mark.root
def test_another_user_sees_what_the_mount_would_show(make_mount, scratch):
    mount = make_mount("allow_other")
    for name, mode in [
        ("open", 0o755),
        ("closed", 0o700),
        ("blind", 0o711),
        ("club", 0o750),
        ("invited", 0o700),
        ("closed/secret-inner", 0o755),
    ]:
        (mount / name).mkdir(mode=mode)
    os.chown(mount / "club", 0, CLUB)
    os.setxattr(mount / "invited", "system.posix_acl_access", acl_for_user(GUEST, 5))
    for path in (
        "open/note",
        "open/locked",
        "club/note",
        "invited/note",
        "closed/secret-name",
        "blind/secret-name",
    ):
        (mount / path).write_text("text")
    fill(mount / "closed/secret-inner/secret-area", 4200)
    os.chmod(mount / "open/locked", 0o600)
    os.setxattr(mount / "open/locked", "user.secret-key", b"secret-value")
    os.setxattr(mount / "open/note", "trusted.secret-key", b"secret-value")
    os.setxattr(mount / "open/note", "user.public", b"yes")
    tool = shutil.copy(program("adapt-dump"), scratch)

    def as_guest(*words, status=0):
        return run(
            tool, "--json", *words, status=status, user=GUEST, group=GUEST, extra_groups=[CLUB]
        )

    tree = json.loads(as_guest(mount, "tree").stdout)
    assert tree["withheld"] and [row["path"] for row in tree["entries"]] == [
        "/",
        "/blind",
        "/closed",
        "/club",
        "/club/note",
        "/invited",
        "/invited/note",
        "/open",
        "/open/locked",
        "/open/note",
    ]
    subjects = [
        [name, path]
        for name in ("inode", "graph", "tree")
        for path in ("open/note", "open/locked", "closed", "blind")
    ]
    for words in [["overview"], ["graph"], ["journal"], *subjects]:
        assert "secret" not in as_guest(mount, *words).stdout, words
    for words in (["areas"], ["inode", "open/note"], ["graph"]):
        assert "secret" in json.dumps(mount.dump(*words)), words
    assert "user.public" in as_guest(mount, "inode", "open/note").stdout
    assert json.loads(as_guest(mount, "inode", "blind/secret-name").stdout)["size"] == 4

    for path in ("closed/secret-name", "closed/absent"):
        assert "Permission denied" in as_guest(mount, "inode", path, status=1).stderr
    for words in (["inode", "@1"], ["owner", "0"]):
        assert "only root" in as_guest(mount, *words, status=1).stderr
    assert [
        row["path"] for row in json.loads(as_guest(mount / "club", "tree").stdout)["entries"]
    ] == ["/", "/note"]
    as_guest(mount / "club", "inode", "../open", status=1)
