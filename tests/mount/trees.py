"""Describes directory trees, so that two of them, or one at two times, can be compared."""

import hashlib
import os
import stat


def all_bytes(path):
    with open(path, "rb") as file:
        return os.fstat(file.fileno()).st_size, hashlib.sha1(file.read()).hexdigest()


def describe(path, info, contents=all_bytes):
    facts = {
        "mode": oct(info.st_mode),
        "owner": (info.st_uid, info.st_gid),
        "mtime": info.st_mtime_ns,
        "device": info.st_rdev,
        "xattrs": {
            name: os.getxattr(path, name, follow_symlinks=False)
            for name in os.listxattr(path, follow_symlinks=False)
        },
    }
    if stat.S_ISREG(info.st_mode):
        facts["content"] = contents(path)
    elif stat.S_ISLNK(info.st_mode):
        facts["content"] = os.readlink(path)
    return facts


def snapshot(root):
    """Everything that a faithful copy keeps, by relative path."""
    tree, first_names = {}, {}

    def visit(folder, prefix):
        for name in sorted(os.listdir(folder)):
            path = os.path.join(folder, name)
            info = os.lstat(path)
            facts = tree[prefix + name] = describe(path, info)
            facts["first link"] = first_names.setdefault(info.st_ino, prefix + name)
            if stat.S_ISDIR(info.st_mode):
                visit(path, f"{prefix}{name}/")

    visit(root, "")
    return tree


def assert_tree(root, expected):
    found = snapshot(root)
    wrong = [
        f"{name!r}: {found.get(name)}, not {expected.get(name)}"
        for name in sorted(found.keys() | expected.keys())
        if found.get(name) != expected.get(name)
    ]
    assert not wrong, f"{len(wrong)} entries differ:\n" + "\n".join(wrong[:10])
