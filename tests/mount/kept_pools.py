"""The kept pools of format version 1: how they are read and, as a program, how they are made.

Each pool has a record of its contents beside it. tests/kept/remake runs the program.
"""

import contextlib
import hashlib
import json
import lzma
import os
import shutil
import stat
import tempfile
from pathlib import Path

from dump_support import listing, make_awkward_tree, make_varied_tree
from support import BIN, KIB, MIB, REPOSITORY, TIB, Mount, detach_below, opened, program, run
from trees import describe

KEPT = REPOSITORY / "tests/kept/v1"
# The journal of a `file` pool is of another kind.
INTERRUPTED = {"interrupted-on-memory": "memory", "interrupted-on-file": "file"}
NAMES = ("clean", *INTERRUPTED)
SECRET = b"to be wiped "
PAGE = 4 * KIB


def helper(name, *arguments):
    return run(BIN.parent / "tests/bin" / name, *arguments).stdout


def unpack(name, pool):
    """Writes the pool, and gives the record of its contents."""
    pool.write_bytes(lzma.decompress((KEPT / f"{name}.pool.xz").read_bytes()))
    return json.loads(lzma.decompress((KEPT / f"{name}.json.xz").read_bytes()))


def written_pages(path):
    """A hash of the pages that are not zeros, with their places. It never reads a hole."""
    digest, at = hashlib.sha1(), 0
    with opened(path, os.O_RDONLY) as fd:
        size = os.fstat(fd).st_size
        while at < size:
            try:
                at = os.lseek(fd, at, os.SEEK_DATA) // PAGE * PAGE
            except OSError:
                break
            if (page := os.pread(fd, PAGE, at)).strip(b"\0"):
                digest.update(b"%d:%s" % (at, page))
            at += PAGE
    return [size, digest.hexdigest()]


def files(top):
    """All that programs see of each file, by path, in the types that JSON keeps."""
    found = {}
    for path, info in listing(top).items():
        facts = describe(os.fsencode(top) + path, info, contents=written_pages)
        facts["xattrs"] = {name: value.hex() for name, value in facts["xattrs"].items()}
        if stat.S_ISLNK(info.st_mode):
            facts["content"] = os.fsdecode(facts["content"])
        facts.update(inode=info.st_ino, links=info.st_nlink, ctime=info.st_ctime_ns)
        found[os.fsdecode(path)] = facts
    flags = run("lsattr", "-d", *sorted(os.listdir(top / "flags")), cwd=top / "flags").stdout
    for letters, name in map(str.split, flags.splitlines()):
        found[f"/flags/{name}"]["flags"] = letters.replace("-", "")
    return json.loads(json.dumps(found))


def objects(pool):
    """What the library finds in an unmounted pool."""
    return helper("kept_lister", pool, "/tagged/paper", "/tagged/data").splitlines()


# ---- Making them ----


def lines(size):
    """Bytes that say where they are, so that no two parts are alike and all of them compress."""
    return b"".join(b"%63d\n" % at for at in range(0, size, 64))[:size]


def write_fragments(path, count):
    with opened(path) as fd:
        for index in range(count):
            os.pwrite(fd, lines(PAGE), 2 * index * PAGE)


def make_files(top):
    for name in ("varied", "awkward", "special", "flags", "tagged", "data"):
        (top / name).mkdir()
    make_varied_tree(top / "varied", lines)
    make_awkward_tree(top / "awkward")
    (top / "awkward" / "/".join(["a long path" * 10] * 12)).mkdir(parents=True)

    os.mknod(top / "special/block", stat.S_IFBLK | 0o600, os.makedev(259, 70000))
    os.mknod(top / "special/character", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.mknod(top / "special/socket", stat.S_IFSOCK | 0o600)
    os.chown(top / "special/block", 4_000_000_000, 3_000_000_000)
    os.symlink("x" * 4095, top / "special/longest link")
    os.setxattr(top / "special", "user.largest", lines(64 * KIB))
    os.setxattr(top / "special", "trusted.note", b"for root")

    for letter in "iadAs":
        (top / "flags" / letter).write_text(letter)
        run("chattr", f"+{letter}", top / "flags" / letter)
    os.setxattr(top / "flags/d", "user.adaptfs.class", b"large")
    for name in ("paper", "data"):
        (top / "tagged" / name).write_text(name)

    write_fragments(top / "data/fragments", 100)
    with opened(top / "data/far") as fd:
        os.pwrite(fd, b"near", 0)
        os.posix_fallocate(fd, MIB, 40 * KIB)
        os.pwrite(fd, b"within", MIB + 9000)
        os.pwrite(fd, b"far", 15 * TIB)
    with opened(top / "data/unwritten") as fd:
        os.posix_fallocate(fd, 0, 20 * KIB)

    for folder, count in (("flat", 300), ("merged", 10), ("parent", 5), ("parent/heir", 60)):
        (top / "areas" / folder).mkdir(parents=True)
        for number in range(count):
            (top / "areas" / folder / f"file {number}").touch()


def make_pending(folder):
    """The files that tests/kept/interrupted.c works on."""
    folder.mkdir()
    for name in ("open", "old name", "overwritten", "pinned"):
        (folder / name).write_bytes(lines(6000))
    for name in ("deleted", "truncated"):
        write_fragments(folder / name, 30)
    for name in ("secret in the map", "secret in the journal"):
        (folder / name).touch()
        run("chattr", "+s", folder / name)
        (folder / name).write_bytes(SECRET * 600)
    with opened(folder / "direct") as fd:
        os.write(fd, lines(128 * KIB))
        os.posix_fallocate(fd, 128 * KIB, 8 * KIB)


def recovered_contents(name):
    """What recovery must make of those. On `file`, a restart undoes unsynced direct writes."""
    written = b"s" * 100 + b"p" * 50 + b"s" * (128 * KIB - 150) + b"f" * 8 * KIB + b"a" * 5000
    return {
        "new name": lines(6000),
        "overwritten": lines(10) + b"journaled" + lines(50)[19:] + bytes(10),
        "pinned": lines(6000),
        "truncated": lines(100),
        "direct": written if INTERRUPTED[name] == "memory" else lines(128 * KIB) + bytes(8 * KIB),
    }


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@contextlib.contextmanager
def mounted(pool):
    mount = Mount(pool, pool.with_suffix(".mnt"), None, ("noatime", "sans=off"), lifetime=600)
    mount.path.mkdir(exist_ok=True)
    try:
        yield mount.start()
    finally:
        mount.finish()
        detach_below(mount.path)


def keep(name, pool, record):
    for suffix, data in (("pool", pool.read_bytes()), ("json", json.dumps(record).encode())):
        path = KEPT / f"{name}.{suffix}.xz"
        path.write_bytes(lzma.compress(data))
        print(f"{path.relative_to(REPOSITORY)}: {path.stat().st_size} bytes")


def make_clean(pool):
    run(program("mkfs.adaptfs"), "--size", "32M", "--label", "version 1", pool)
    with mounted(pool) as mount:
        make_files(mount.path)
        run(program("adapt-ctl"), "grow", mount, "36M")
        make_pending(mount / "pending")
        tree = files(mount.path)
    helper("kept_maker", "complete", pool)
    keep("clean", pool, {"files": tree, "objects": objects(pool)})
    return tree


def make_interrupted(name, clean, tree, pool):
    shutil.copyfile(clean, pool)
    helper("kept_maker", "interrupt", pool)
    recovered = Path(shutil.copyfile(pool, pool.with_suffix(".recovered")))
    with mounted(recovered) as mount:
        assert contents(mount / "pending") == recovered_contents(name)
        found = files(mount.path)
    assert all(found[path] == facts for path, facts in tree.items() if "pending" not in path)
    keep(name, pool, {"files": found, "objects": objects(recovered)})


def main():
    os.umask(0o022)
    KEPT.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        places = {"memory": "/dev/shm", "file": os.environ.get("ADAPT_SCRATCH", "/var/tmp")}
        for medium, parent in places.items():
            places[medium] = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=parent)))
        clean = places["memory"] / "clean.pool"
        tree = make_clean(clean)
        for name, medium in INTERRUPTED.items():
            make_interrupted(name, clean, tree, places[medium] / f"{name}.pool")


if __name__ == "__main__":
    main()
