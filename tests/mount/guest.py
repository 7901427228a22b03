"""Boots Debian's kernel in QEMU, with the project's programs and no network, and runs commands."""

import base64
import os
import re
import select
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from support import BIN, need, run

# The second serial port carries one command a line, in base64. Its output and status come back.
INIT = r"""#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/local/bin:/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
for module in $(cat /modules/order); do insmod "/modules/$module.ko"; done
exec <>/dev/ttyS1 >&0
stty raw -echo
echo "@@ 0"
while read -r line; do
    sh -ec "$(echo "$line" | base64 -d)" </dev/null >/tmp/output 2>&1
    status=$?
    cat /tmp/output
    rm /tmp/output
    echo "@@ $status"
done
"""


def download_kernel(folder):
    def fetch(status):
        depends = run("apt-cache", "depends", "linux-image-amd64", status=status).stdout
        names = re.findall(r"Depends: (linux-image-\S+)", depends)
        return (
            names
            and run(
                "apt-get", "download", *names, cwd=folder, status=status, timeout=300
            ).returncode
            == 0
        )

    if not fetch(status=None):  # the package lists are missing or stale
        run("apt-get", "update", timeout=300)
        fetch(status=0)
    return next(folder.glob("*.deb"))


def kernel_tree():
    """Debian's kernel package, unpacked once beside the build and not installed."""
    tree = Path(os.environ.get("ADAPT_KERNEL", BIN.parent / "guest-kernel"))
    if not tree.exists():
        with tempfile.TemporaryDirectory(dir=tree.parent) as work:
            run("dpkg-deb", "-x", download_kernel(Path(work)), Path(work, "tree"))
            Path(work, "tree").rename(tree)
    return tree


def copy_modules(kernel, names, folder):
    """Copies the modules with all that they depend on, and writes the order to load them in."""
    files = {path.stem.replace("-", "_"): path for path in kernel.rglob("*.ko")}
    order = []

    def add(name):
        if name not in order:
            depends = re.search(rb"\0depends=([^\0]*)", files[name].read_bytes())[1].decode()
            for other in filter(None, depends.split(",")):
                add(other.replace("-", "_"))
            shutil.copy(files[name], folder / f"{name}.ko")
            order.append(name)

    for name in names:
        add(name)
    (folder / "order").write_text("\n".join(order))


def copy_program(path, root):
    shutil.copy(path, root / "usr/local/bin")
    for library in re.findall(r"(/\S+) \(0x", run("ldd", path).stdout):
        copy = root / library.lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(library, copy)


class Guest:
    def __init__(self, folder, programs, modules, arguments):
        kernel = kernel_tree()
        root = folder / "root"
        for name in ("bin", "dev", "mnt", "modules", "proc", "sys", "tmp", "usr/local/bin"):
            (root / name).mkdir(parents=True)
        shutil.copy(need("busybox"), root / "bin")
        for path in programs:
            copy_program(path, root)
        copy_modules(kernel, modules, root / "modules")
        (root / "init").write_text(INIT)
        (root / "init").chmod(0o755)
        with (folder / "initramfs").open("wb") as archive:
            run(
                need("cpio"),
                "-o",
                "-H",
                "newc",
                cwd=root,
                stdout=archive,
                input=run("find", ".", cwd=root).stdout,
            )

        self.console = folder / "console"
        self.qemu = subprocess.Popen(
            [
                need("qemu-system-x86_64"),
                "-nodefaults",
                "-no-reboot",
                "-display",
                "none",
                "-nic",
                "none",
                "-cpu",
                "max",
                "-smp",
                "2",
                "-m",
                "2G",
                "-serial",
                f"file:{self.console}",
                "-serial",
                "stdio",
                "-kernel",
                next(kernel.glob("boot/vmlinuz-*")),
                "-initrd",
                folder / "initramfs",
                "-append",
                "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests "
                f"no_timer_check init_on_alloc=0 {arguments}",
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )

    def answer(self, what, timeout=200):
        """Waits for the boot or a command to end, and returns its output if it succeeded."""
        deadline = time.monotonic() + timeout
        output = b""
        while not (end := re.search(rb"@@ (\d+)\n$", output)):
            ready = select.select([self.qemu.stdout], [], [], max(0, deadline - time.monotonic()))
            more = self.qemu.stdout.read(65536) if ready[0] else b""
            if not more:
                self.close()
                pytest.fail(f"the guest hung or died in: {what}\n{self.console.read_text()}")
            output += more
        text = output[: end.start()].decode(errors="replace")
        assert end[1] == b"0", f"{what}\n{text}\n{self.console.read_text()}"
        return text

    def sh(self, script):
        """Runs a script under `sh -e` and returns its output."""
        self.qemu.stdin.write(base64.b64encode(script.encode()) + b"\n")
        return self.answer(script)

    def close(self):
        self.qemu.kill()
        self.qemu.wait(timeout=60)
