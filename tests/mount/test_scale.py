"""Huge directories, deep trees and many mappings work, and their space comes back."""

import mmap
import os
from pathlib import Path

import pytest

from support import KIB, opened, run

PAGE = 4 * KIB
# Half of what Linux allows a process by default.
MAPPINGS_BOUND = 32768


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "medium, count",
    [
        ("file", 20_000),
        pytest.param("memory", 200_000, marks=pytest.mark.ci),
        pytest.param("file", 200_000, marks=pytest.mark.long),
    ],
)
def test_a_huge_directory(make_mount, medium, count):
    mount = make_mount(medium=medium)
    free = mount.free_bytes()
    names = [f"file-{number}" for number in range(count)]
    (mount / "flat").mkdir()
    with opened(mount / "flat", os.O_RDONLY) as folder:
        for name in names:
            os.mknod(name, dir_fd=folder)
    mount.remount()
    with os.scandir(mount / "flat") as listing:
        entries = [(entry.name, entry.inode()) for entry in listing]
    assert sorted(name for name, _ in entries) == sorted(names)
    assert len({inode for _, inode in entries}) == len(names)
    mount.remount()
    for name, inode in entries[::97]:
        assert (mount / "flat" / name).stat().st_ino == inode
    assert not (mount / f"flat/file-{count}").exists()
    run("rm", "-r", mount / "flat", timeout=300)
    mount.wait_for_space(free)


@pytest.mark.sanitize
def test_a_tree_200_levels_deep(mount, medium):
    def levels(top):
        path = mount / top
        for depth in range(200):
            path /= f"level-{depth}"
            yield depth, path

    free = mount.free_bytes()
    for depth, path in levels("old"):
        path.mkdir(parents=True)
        (path / "file").write_text(str(depth))
    (mount / "old").rename(mount / "new")
    mount.remount()
    for depth, path in levels("new"):
        assert (path / "file").read_text() == str(depth)
        assert sorted(os.listdir(path)) == ["file", f"level-{depth + 1}"][: 1 + (depth < 199)]
    run("rm", "-r", mount / "new")
    mount.wait_for_space(free)


def mappings(mount):
    return Path(f"/proc/{mount.daemon.pid}/maps").read_bytes().count(b"\n")


def page(number):
    return number.to_bytes(8, "little") * (PAGE // 8)


@pytest.mark.timeout(400)
@pytest.mark.parametrize("count", [2000, pytest.param(100_000, marks=pytest.mark.long)])
def test_many_files_mapped_in_turn(make_mount, count):
    mount = make_mount(size=str(count * 5 * KIB + 64 * KIB * KIB))
    for number in range(count):
        with opened(f"{mount}/{number}") as fd:
            os.write(fd, page(number))
    mount.remount()
    for number in range(count):
        with opened(f"{mount}/{number}", os.O_RDONLY) as fd:
            with mmap.mmap(fd, PAGE, prot=mmap.PROT_READ) as mapped:
                assert mapped[:] == page(number)
    assert mappings(mount) < MAPPINGS_BOUND


@pytest.mark.timeout(400)
@pytest.mark.parametrize("count", [5000, pytest.param(200_000, marks=pytest.mark.ci)])
def test_a_file_in_many_fragments(make_mount, count):
    mount = make_mount(size=str(count * 5 * KIB + 64 * KIB * KIB))
    free = mount.free_bytes()
    with opened(mount / "comb") as fd:
        for number in range(count):
            os.pwrite(fd, page(number), (2 * number + 1) * PAGE)
    mount.remount()
    with (mount / "comb").open("rb") as file:
        for number in range(count):
            assert file.read(2 * PAGE) == bytes(PAGE) + page(number)
        assert file.read() == b""
    assert mappings(mount) < MAPPINGS_BOUND
    (mount / "comb").unlink()
    mount.wait_for_space(free)
