"""The file systems that are measured: adaptfs in its several forms, and its peers."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from framework import Bench, Command, Unavailable, run_command

GIB = 1 << 30
EXAMPLES = Path("/usr/share/doc/libfuse3-dev/examples")


@dataclass
class FileSystem:
    name: str
    path: Path  # the mount point
    store: Path  # the pool, image or folder behind it
    daemon: "subprocess.Popen[bytes] | None" = None
    prefix: list[str | Path] = field(default_factory=list)

    def run(self, command: Command, timeout: float = 600) -> str:
        """Runs a program in the mount point, the way that this side is meant to be used."""
        return run_command([*self.prefix, *command], timeout, cwd=self.path)


def _unmount(fs: FileSystem) -> None:
    command = ["umount"] if os.geteuid() == 0 else ["fusermount3", "-u"]
    if subprocess.run([*command, fs.path], timeout=300, check=False).returncode != 0:
        subprocess.run([*command, "-l" if os.geteuid() == 0 else "-z", fs.path], timeout=60)


def _end(daemon: "subprocess.Popen[bytes]") -> None:
    try:
        daemon.wait(60)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait(60)


def serve(stack: ExitStack, fs: FileSystem, command: Command) -> None:
    """Starts a FUSE daemon that stays in the foreground, and waits for its mount."""
    log = fs.path.with_suffix(".log")
    with log.open("wb") as out:
        fs.daemon = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out)
    stack.callback(_end, fs.daemon)
    deadline = time.monotonic() + 120
    while not os.path.ismount(fs.path):
        if fs.daemon.poll() is not None or time.monotonic() > deadline:
            fs.daemon.kill()
            raise RuntimeError(f"{fs.name} did not mount: {log.read_text()}")
        time.sleep(0.005)
    stack.callback(_unmount, fs)


def _mount(stack: ExitStack, fs: FileSystem, *arguments: str | Path) -> None:
    if os.geteuid() != 0:
        raise Unavailable("only root can mount it")
    try:
        run_command(["mount", *arguments, fs.path], 60)
    except RuntimeError as error:
        raise Unavailable(str(error).splitlines()[-1]) from error
    stack.callback(_unmount, fs)


def _threads(pid: int) -> list[str]:
    try:
        return [path.read_text().strip() for path in Path(f"/proc/{pid}/task").glob("*/comm")]
    except OSError:  # a thread ended meanwhile
        return _threads(pid)


def _adaptfs(options: str, bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    run_command([bench.program("mkfs.adaptfs"), "--size", str(size), fs.store])
    options += ",allow_other" if os.geteuid() == 0 else ""
    serve(stack, fs, [bench.program("adaptfs"), fs.store, fs.path, "-f", "-o", options])
    # Faulting the pool in would take a core from whichever side is measured first.
    while fs.daemon and "prefault" in _threads(fs.daemon.pid):
        time.sleep(0.02)


def _adapt_run(bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    fs.prefix = [bench.program("adapt-run")]
    _adaptfs("cache=through", bench, stack, fs, size)


def _image(bench: Bench, fs: FileSystem, size: int, mkfs: str, *options: str) -> None:
    """An image with all its memory in place, as a pool has."""
    with fs.store.open("wb") as image:
        os.posix_fallocate(image.fileno(), 0, size)
    run_command([bench.program(mkfs), "-q", *options, fs.store])


# An inode for each 4 KiB, as adaptfs fixes no count; and no initialising during the run.
EXT4_OPTIONS = ("-b4096", "-i4096", "-m0", "-Enodiscard,lazy_itable_init=0,lazy_journal_init=0")


def _ext4(bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    _image(bench, fs, size, "mkfs.ext4", *EXT4_OPTIONS)
    _mount(stack, fs, "-t", "ext4", "-o", "loop", fs.store)


def _xfs(bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    _image(bench, fs, size, "mkfs.xfs", "-K")
    _mount(stack, fs, "-t", "xfs", "-o", "loop", fs.store)


def _fuse2fs(bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    _image(bench, fs, size, "mkfs.ext4", *EXT4_OPTIONS, "-O^has_journal")
    options = "fakeroot,kernel_cache,big_writes,entry_timeout=86400,attr_timeout=86400"
    serve(stack, fs, [bench.program("fuse2fs"), fs.store, fs.path, "-f", "-o", options])


def _in_kernel(kind: str, bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    _mount(stack, fs, "-t", kind, "-o", f"size={size},nr_inodes=0", kind)


def _passthrough(bench: Bench, stack: ExitStack, fs: FileSystem, size: int) -> None:
    program = bench.build / "bench" / "passthrough_ll"
    if not program.exists():
        if not (EXAMPLES / "passthrough_ll.c").exists():
            raise Unavailable(f"libfuse3-dev's examples are not in {EXAMPLES}")
        flags = run_command(["pkg-config", "--cflags", "--libs", "fuse3"]).split()
        run_command(["cc", "-O2", "-w", EXAMPLES / "passthrough_ll.c", *flags, "-o", program])
    fs.store.mkdir()
    serve(stack, fs, [program, "-f", "-o", f"source={fs.store},cache=always", fs.path])


@dataclass(frozen=True)
class Peer:
    durability: str
    start: Callable[[Bench, ExitStack, FileSystem, int], None]
    medium: str = "memory"


_ON_RETURN = "each call is atomic, flushed and fenced when it returns"
_AT_FSYNC = "journaled metadata; durable at fsync, on a loop device over tmpfs"

PEERS = {
    "adaptfs": Peer(_ON_RETURN, partial(_adaptfs, "cache=through")),
    "adapt-run": Peer(_ON_RETURN, _adapt_run),
    "cache=none": Peer(_ON_RETURN, partial(_adaptfs, "cache=none")),
    "poll=off": Peer(_ON_RETURN, partial(_adaptfs, "poll=off")),
    "cache=back": Peer("data is durable at fsync or close", partial(_adaptfs, "cache=back")),
    "file pool": Peer("on a disk, at fsync or in 5 s", partial(_adaptfs, "cache=through"), "file"),
    "tmpfs": Peer("none", partial(_in_kernel, "tmpfs")),
    "ramfs": Peer("none", partial(_in_kernel, "ramfs")),
    "ext4": Peer(_AT_FSYNC, _ext4),
    "xfs": Peer(_AT_FSYNC, _xfs),
    "passthrough_ll": Peer("none: it passes calls on to tmpfs", _passthrough),
    "fuse2fs": Peer("no journal; written to an image on tmpfs at fsync", _fuse2fs),
}


@contextmanager
def mounted(bench: Bench, names: Sequence[str], size: int = GIB) -> Iterator[list[FileSystem]]:
    """Mounts fresh file systems of one size. Any that this machine lacks are noted and left out."""
    with ExitStack() as stack:
        ready = []
        for name in filter(bench.wants, names):
            peer = PEERS[name]
            folder = stack.enter_context(bench.scratch(peer.medium))
            fs = FileSystem(name, folder / "mount", folder / "store")
            fs.path.mkdir()
            try:
                peer.start(bench, stack, fs, size)
            except Unavailable as reason:
                bench.note(f"NOT RUN on {name}: {reason}.")
                continue
            bench.durability(name, peer.durability)
            ready.append(fs)
        yield ready
