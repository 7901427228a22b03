"""A file grows directly only while nobody else can be misled by the size that the kernel has."""

import fcntl
import os
import signal
import subprocess
import sys

import pytest

from direct_support import counters, eagerly, went_direct
from support import PYTHON, run

pytestmark = pytest.mark.timeout(120)

# None of these ways makes the kernel ask for the size. An order is the size that the file has.
WITNESS = """
import ctypes, mmap, os, sys
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
def witness(way, fd, orders, answers):
    if way == "mapping":
        base = libc.mmap(None, ctypes.c_size_t(1 << 24), mmap.PROT_READ, mmap.MAP_SHARED, fd,
                         ctypes.c_long(0))
    out, into = os.pipe()
    os.write(answers, b"0".ljust(20))
    while order := os.read(orders, 20):
        size = int(order)
        if way == "mapping":
            assert ctypes.string_at(base + size - 4, 4) == b"dddd"
        elif way == "sendfile":
            assert os.sendfile(into, fd, size - 4, 100) == 4 and os.read(out, 4) == b"dddd"
        elif way == "splice":
            assert os.splice(fd, into, 100, size - 4) == 4 and os.read(out, 4) == b"dddd"
        elif way == "RWF_APPEND":
            size += os.pwritev(fd, [b"ww"], 0, os.RWF_APPEND)
        else:
            size += os.write(fd, b"ww")
            assert os.lseek(fd, 0, os.SEEK_CUR) == size
        os.write(answers, str(size).encode().ljust(20))
def open_for(way, path):
    return os.open(path, os.O_RDWR | os.O_CREAT | (os.O_APPEND if way == "O_APPEND" else 0))
"""
OPENER = WITNESS + "witness(sys.argv[1], open_for(*sys.argv[1:]), 0, 1)"
HEIR = WITNESS + "witness(sys.argv[1], int(sys.argv[2]), 0, 1)"

# The grower and its witness talk through two pipes, so that no time passes in between.
GROWER = (
    WITNESS
    + """
import socket, subprocess
way, path, meeting, opener, heir = sys.argv[1:]
python = [sys.executable, "-I", "-c"]
plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
(its_orders, orders), (answers, its_answers) = os.pipe(), os.pipe()
size = 0
def grow():
    global size
    size += os.pwrite(fd, b"d" * 5000, size)
def start(*words, **options):
    subprocess.Popen([*python, *words], stdin=its_orders, stdout=its_answers, env=plain, **options)
def fork(then):
    if os.fork() == 0:
        os.close(orders)
        then()
        os._exit(0)

if meeting == "opened before":
    start(opener, way, path)
    os.read(answers, 20)
if meeting == "sent":
    ours, theirs = socket.socketpair()
    fork(lambda: witness(way, socket.recv_fds(theirs, 1, 1)[1][0], its_orders, its_answers))
fd = open_for(way, path)
for _ in range(20):
    grow()
if meeting == "opened meanwhile":
    # The test starts this witness, and gives two named pipes in place of the scripts.
    print(flush=True)
    orders, answers = os.open(opener, os.O_WRONLY), os.open(heir, os.O_RDONLY)
elif meeting == "fork":
    fork(lambda: witness(way, fd, its_orders, its_answers))
elif meeting == "vfork":
    start(heir, way, str(fd), pass_fds=[fd])
elif meeting == "posix_spawn":
    moves = [(its_orders, 0), (its_answers, 1), (fd, 50)]
    os.posix_spawn(sys.executable, [*python, heir, way, "50"], plain,
                   file_actions=[(os.POSIX_SPAWN_DUP2, *move) for move in moves])
elif meeting == "sent":
    socket.send_fds(ours, [b"x"], [fd])
os.close(its_answers)
if meeting != "opened before":
    os.read(answers, 20)
for _ in range(30):
    for _ in range(10):
        grow()
    os.write(orders, str(size).encode().ljust(20))
    size = int(os.read(answers, 20))
"""
)

WAYS = ["mapping", "sendfile", "splice", "RWF_APPEND", "O_APPEND"]


def assert_grown(path, way):
    turn = b"d" * 50_000 + (b"ww" if way.endswith("APPEND") else b"")
    assert path.read_bytes() == b"d" * 100_000 + turn * 30


@pytest.mark.parametrize("way", WAYS)
def test_one_who_has_long_had_the_file_open_meets_its_true_end(mount, way):
    run(*eagerly(), *PYTHON, GROWER, way, mount / "log", "opened before", OPENER, "")
    assert_grown(mount / "log", way)


@pytest.mark.parametrize("way", WAYS)
def test_one_who_opens_a_file_that_is_growing_directly_meets_its_true_end(mount, shm, spawn, way):
    orders, answers = shm / "orders", shm / "answers"
    os.mkfifo(orders)
    os.mkfifo(answers)
    arguments = (way, mount / "log", "opened meanwhile", orders, answers)
    grower = spawn(*eagerly(), *PYTHON, GROWER, *arguments, stdout=subprocess.PIPE)
    assert grower.stdout.readline() == b"\n"
    with orders.open("rb") as heard, answers.open("wb") as said:
        witness = spawn(*PYTHON, OPENER, way, mount / "log", stdin=heard, stdout=said)
    assert (grower.wait(timeout=60), witness.wait(timeout=60)) == (0, 0)
    assert counters(mount)["records_folded"] >= 20
    assert_grown(mount / "log", way)


@pytest.mark.parametrize(
    "meeting, way",
    [("fork", way) for way in WAYS]
    + [(meeting, "mapping") for meeting in ("vfork", "posix_spawn", "sent")],
)
def test_one_who_shares_a_readable_description_meets_the_true_end(mount, meeting, way):
    run(*eagerly(), *PYTHON, GROWER, way, mount / "log", meeting, "", HEIR)
    assert counters(mount)["records_folded"] >= 20
    assert_grown(mount / "log", way)


def writes_of(script, *arguments, **options):
    """(direct, all), and the report."""
    prelude = "import fcntl, os, sys\n"
    report = run(*eagerly("--stats"), *PYTHON, prelude + script, *arguments, **options).stderr
    return went_direct(report)["writes"], report


FILL = "\nfor _ in range(50): os.write(fd, bytes(5000))\n"


@pytest.mark.parametrize(
    "opening",
    [
        "fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)",
        "fd = os.dup(os.open(sys.argv[1], os.O_RDWR | os.O_CREAT | os.O_APPEND))",
        "os.system('true'); fd = os.dup2(os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), 9)",
        "fd = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT); os.system('true')",
    ],
    ids=["opened", "duplicated", "after a child", "write-only"],
)
def test_a_lone_writer_grows_its_file_directly_between_its_own_stats(mount, medium, opening):
    script = opening + FILL + "assert os.stat(sys.argv[1]).st_size == 250_000" + FILL
    assert writes_of(script, mount / "log")[0] == (100, 100)
    assert counters(mount)["write_leases"] == 1


def test_an_inherited_readable_description_overwrites_directly_and_says_why_it_cannot_grow(mount):
    with (mount / "log").open("wb+") as file:
        script = f"fd = {file.fileno()}" + FILL + "os.lseek(fd, 0, 0)" + FILL
        (direct, _), report = writes_of(script, pass_fds=[file.fileno()])
    assert 45 <= direct <= 50 and "open elsewhere" in report


def test_growth_goes_direct_again_once_the_other_has_closed_the_file(mount):
    script = (
        "fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT); other = os.open(sys.argv[1], 0)"
        + (FILL + "os.close(other)" + FILL)
    )
    assert 45 <= writes_of(script, mount / "log")[0][0] <= 50


@pytest.mark.parametrize(
    "setting, getting, value",
    [
        ("F_SETOWN", "F_GETOWN", "os.getpid()"),
        ("F_SETSIG", "F_GETSIG", int(signal.SIGUSR1)),
        ("F_SETLEASE", "F_GETLEASE", fcntl.F_WRLCK),
    ],
)
def test_growing_leaves_the_settings_of_a_description_alone(mount, setting, getting, value):
    script = f"""
fd = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT)
def settings():
    names = ("F_GETFL", "F_GETOWN", "F_GETSIG", "F_GETLEASE")
    return [fcntl.fcntl(fd, getattr(fcntl, name)) for name in names]
before = settings()
{FILL}
assert settings() == before
fcntl.fcntl(fd, fcntl.{setting}, {value})
before = settings()
os.stat(sys.argv[1])
{FILL}
assert settings() == before and fcntl.fcntl(fd, fcntl.{getting}) == {value}
"""
    assert writes_of(script, mount / "log")[0][0] >= 50


RESTLESS = """
import os, select, sys
fd = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_APPEND)
print(flush=True)
while not select.select([0], [], [], 0)[0]:
    os.write(fd, b"d")
    os.stat(sys.argv[1])
"""
KNOCKER = """
import os, sys, time
for _ in range(100):
    os.close(os.open(sys.argv[1], os.O_RDONLY | os.O_NONBLOCK))
    time.sleep(0.001)
"""


def test_asking_who_has_a_file_open_disturbs_no_opener(mount, spawn):
    grower = spawn(*eagerly(), *PYTHON, RESTLESS, mount / "log", stdin=-1, stdout=-1)
    grower.stdout.readline()
    while counters(mount)["records_folded"] < 2000:
        run(*PYTHON, KNOCKER, mount / "log")
        assert grower.poll() is None
    grower.communicate(b"", timeout=60)
    assert grower.returncode == 0


@pytest.mark.parametrize("call", ["execv", "execl", "execlp", "execle"])
def test_the_next_program_of_a_process_meets_the_true_end(mount, call):
    after = "import os; assert os.pwritev(9, [os.environb[b'END']], 0, os.RWF_APPEND) == 2"
    script = f"""
import ctypes, os, sys
fd = os.dup2(os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), 9)
{FILL}
del os.environ["LD_PRELOAD"]
os.environ["END"] = "no" if "{call}" == "execle" else "ww"
words = [os.fsencode(word) for word in ({sys.executable!r}, "-I", "-c", {after!r})] + [None]
def array(items):
    return (ctypes.c_char_p * len(items))(*items)
rest = [array(words)] if "{call}" == "execv" else [*words, array([b"END=ww", None])]
ctypes.CDLL(None).{call}(words[0], *rest)
sys.exit("exec failed")
"""
    run(*eagerly(), *PYTHON, script, mount / "log")
    assert (mount / "log").read_bytes() == bytes(250_000) + b"ww"
