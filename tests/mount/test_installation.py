"""The installed product: the package, `cmake --install`, fstab, the unit, pages and completion."""

import os
import re

import pytest

from sandbox import in_sandbox
from support import BIN, REPOSITORY, need, program, run

PROGRAMS = ("adaptfs", "adapt-ctl", "adapt-dump", "adapt-run", "fsck.adaptfs", "mkfs.adaptfs")

DAY_IN_THE_LIFE = """
    mkfs -t adaptfs --size 64M "$PWD/pool" >&2
    echo "$PWD/pool $PWD/mnt adaptfs defaults,nofail,_netdev,noatime,x-systemd.automount 0 2" \\
        > /etc/fstab
    mount -a; mount -a
    findmnt -no FSTYPE mnt
    adapt-run sh -c 'echo installed > mnt/greeting; cat mnt/greeting'
    adapt-dump mnt tree | grep -c greeting
    mount -o remount,ro mnt
    touch mnt/other 2>/dev/null || echo read-only
    umount mnt
    fsck -t adaptfs -n "$PWD/pool" >&2
    mount -t adaptfs -o ro pool mnt; cat mnt/greeting; umount mnt
    fsck.adaptfs -n pool >&2
    systemd-analyze verify --man=no adaptfs@data.service 2>&1
"""
EXPECTED = "fuse.adaptfs\ninstalled\n1\nread-only\ninstalled\n"

HIDE_CHECKOUT = '\nmount -t tmpfs gone "$1"; mount -t tmpfs gone "$2"\n'


@pytest.mark.ci
@pytest.mark.root
@pytest.mark.timeout(600)  # dpkg reads the lists of all installed files, several times
def test_the_package_works_without_the_checkout(scratch):
    config = BIN.parent / "CPackConfig.cmake"
    run(need("cpack"), "--config", config, "-B", scratch / "package", timeout=280)
    [package] = (scratch / "package").glob("adaptfs_*.deb")
    depends = run("dpkg-deb", "-f", package, "Depends").stdout
    assert {"fuse3", "libfuse3-3", "libpmem1", "libjson-c5"} <= set(re.split("[ ,]", depends))
    script = 'dpkg -i "$3" >&2' + HIDE_CHECKOUT + DAY_IN_THE_LIFE
    script += "dpkg --purge adaptfs >&2; test ! -L /sbin/mount.adaptfs"
    assert in_sandbox(scratch, script, BIN.parent, REPOSITORY, package, timeout=280) == EXPECTED


@pytest.mark.ci
@pytest.mark.root
def test_cmake_install_works_without_the_checkout(scratch):
    script = 'cmake --install "$1" >&2' + HIDE_CHECKOUT + DAY_IN_THE_LIFE
    assert in_sandbox(scratch, script, BIN.parent, REPOSITORY) == EXPECTED


@pytest.mark.long
@pytest.mark.root
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "install",
    [
        'dpkg -i "$(clone/tools/make-package)"',
        "cd clone && cmake -S . -B build && cmake --build build -j2 && cmake --install build",
    ],
    ids=["package", "cmake"],
)
def test_a_fresh_clone_installs(scratch, install):
    run("git", "clone", "-q", f"file://{REPOSITORY}", scratch / "clone")
    script = f"({install}) >&2; rm -r clone\n" + DAY_IN_THE_LIFE
    assert in_sandbox(scratch, script, timeout=850) == EXPECTED


@pytest.mark.ci
def test_a_private_prefix_has_every_program_and_its_page(scratch):
    prefix = scratch / "a prefix"
    run("cmake", "--install", BIN.parent, "--prefix", prefix)
    for name in PROGRAMS:
        assert name in run(prefix / "bin" / name, "--version").stdout
        [page] = prefix.glob(f"share/man/man?/{name}.?")
        assert run(need("groff"), "-man", "-ww", "-z", page).stderr == ""
    assert (prefix / "sbin/mount.adaptfs").resolve() == prefix / "bin/adaptfs"
    assert f'"{prefix}/bin/adaptfs"' in (prefix / "lib/systemd/system/adaptfs@.service").read_text()


def complete(line, folder):
    """What bash offers at the end of the line. Readline breaks words at "=" too."""
    words = re.findall(r"=|[^ =]+", line) + [""] * line.endswith(" ")
    script = """source "$0"; COMP_LINE=$1; COMP_POINT=${#1}; shift; COMP_WORDS=("$@")
                COMP_CWORD=$(($# - 1)); _adaptfs "$1" "${@: -1}" "${@: -2:1}"
                printf '%s\\0' "${COMPREPLY[@]}" """
    result = run(
        "bash",
        "-c",
        script,
        REPOSITORY / "tools/dist/completion.bash",
        line,
        *words,
        cwd=folder,
        env={**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"},
    )
    return sorted(filter(None, result.stdout.split("\0")))


def test_completion_offers_what_fits(make_mount, scratch):
    mount = make_mount(start=False, size="32M")
    mount.path = scratch / "my $(touch run) 1"
    mount.path.mkdir()
    mount.start()
    (scratch / "pool.img").touch()
    for line, offers in {
        "adapt-ctl g": ["grow"],
        "adapt-ctl stats --p": ["--prometheus"],
        f"adapt-ctl stats --json {scratch}/": [str(mount.path)],
        "adaptfs po": ["pool.img"],
        "adaptfs pool.img po": [],
        "adaptfs pool.img mnt0 -o ro,noat": ["ro,noatime"],
        "adaptfs pool.img mnt0 -o ro,cache=b": ["back"],
        "adaptfs pool.img mnt0 -o cache=back,al": ["back,allow_other"],
        "adapt-dump --json pool.img ar": ["areas"],
        "mkfs.adaptfs --size 4G po": ["pool.img"],
        "mkfs.adaptfs --la": ["--label"],
    }.items():
        assert complete(line, scratch) == offers, line
    assert not (scratch / "run").exists()


def test_every_mount_option_is_in_the_manual_and_the_completion():
    options = re.findall(r"^  ([a-z_]+)(?:=\S+)?  ", run(program("adaptfs"), "--help").stdout, re.M)
    assert len(options) > 10
    for path in ("tools/adaptfs/adaptfs.8", "docs/mounting.md", "tools/dist/completion.bash"):
        text = (REPOSITORY / path).read_text()
        assert [option for option in options if option not in text] == [], path
