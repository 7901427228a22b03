"""What the inspector's tests share: awkward names, a varied tree, and ways to run it."""

import json
import os
import struct

from support import KIB, MIB, program, run

AWKWARD_NAMES = [
    b'say "hi"',
    b"it's",
    b"two\nlines",
    b"tab\there",
    b"back\\slash",
    b"\\x41",
    b"ends\\",
    b"\x1b[31mred\x1b]0;title\x07",
    b"\xc2\x9b2J",
    b"\x7f",
    b"\xe2\x80\xaeright-to-left",
    b"<img src=x onerror=console.error(1)>",
    b"<!--<script>",
    b"&amp;&lt;",
    b"@PAGE_DATA@",
    b"\xff\xfe",
    b"cut\xe2\x82",
    b"\xc0\x80",
    b"\xed\xa0\x80",
    b"\xf4\x90\x80\x80",
    "snow☃ and 🙂".encode(),
    b" ",
    b"-n",
    b"%s%n",
    b"@12",
    b"a=b,c",
    b'"]; x -> y [label="\\N',
    b"n" * 255,
    b"\xfe" * 255,
]
VIEWS = [
    ["summary"],
    ["tree"],
    ["inode", "/"],
    ["areas"],
    ["graph"],
    ["graph", "/"],
    ["journal"],
    ["space"],
    ["owner", "0"],
    ["overview"],
]


def adapt_dump(*words, **options):
    return run(program("adapt-dump"), *words, **options)


def view(target, *words, **options):
    return json.loads(adapt_dump("--json", target, *words, **options).stdout)


def exact(row, key):
    """The bytes behind a field, recovered as the manual says."""
    return bytes.fromhex(row[key + "_hex"]) if key + "_hex" in row else row[key].encode()


def acl(*entries):
    """The value of an ACL's extended attribute, from (tag, permissions, ID) triples."""
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def acl_for_user(uid, permissions):
    return acl((1, 7, -1), (2, permissions, uid), (4, 0, -1), (16, 7, -1), (32, 0, -1))


def make_awkward_tree(top):
    """Each name as a directory, as a file in it, as a link's target and as an attribute's name."""
    for name in AWKWARD_NAMES:
        folder = os.path.join(os.fsencode(top), name)
        os.mkdir(folder)
        with open(os.path.join(folder, name), "wb") as file:
            file.write(name)
        os.symlink(name, os.path.join(folder, b"link"))
        os.link(os.path.join(folder, name), os.path.join(folder, b"twin"))
        os.setxattr(folder, b"user." + name[:200], name)


def make_varied_tree(top, filling=os.urandom):
    (top / "docs/deep").mkdir(parents=True)
    (top / "docs/empty").touch()
    (top / "docs/small").write_bytes(b"small")
    (top / "docs/deep/large").write_bytes(filling(3 * MIB + 17))
    os.link(top / "docs/deep/large", top / "again")
    os.symlink("docs/" + "long" * 100, top / "link")
    os.mkfifo(top / "fifo")
    with open(top / "holes", "wb") as file:
        for index in range(1, 40):
            file.seek(index * 64 * KIB + 5)
            file.write(b"island %d" % index)
        file.truncate(5 * MIB + 1)
    os.setxattr(top / "docs/small", "user.colour", b"blue\0\n\xff")
    os.setxattr(top / "docs/small", "user.empty", b"")
    os.setxattr(top / "docs/small", "system.posix_acl_access", acl_for_user(4242, 4))
    os.setxattr(top / "docs/deep", "system.posix_acl_default", acl_for_user(4243, 5))
    os.chmod(top / "docs/empty", 0o4751)
    os.utime(top / "docs/empty", ns=(1, -1_250_000_001))


def listing(top):
    """{path from the top: lstat}, as the kernel has it."""
    top = os.fsencode(top)
    found = {b"/": os.lstat(top)}
    for folder, folders, files in os.walk(top):
        for name in folders + files:
            path = os.path.join(folder, name)
            found[path[len(top) :]] = os.lstat(path)
    return found


def unpack(archive, folder):
    folder.mkdir()
    run(
        "tar",
        "-xpf",
        archive,
        "-C",
        folder,
        "--xattrs",
        "--xattrs-include=*",
        "--acls",
        "--numeric-owner",
        "--warning=no-timestamp",
    )
    return folder


def overwrite(pool, offset, length):
    with open(pool, "r+b") as file:
        file.seek(offset)
        file.write(b"\x5a" * length)
