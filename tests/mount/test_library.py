"""libadapt on a mount, `adapt-ctl kv` and `edge`, and programs that use the installed library."""

import concurrent.futures
import os
import re
import shlex
import shutil
import signal
import subprocess

import pytest
from support import (
    BIN,
    MIB,
    NOBODY,
    REPOSITORY,
    assert_refused,
    need,
    noise,
    program,
    run,
    wait_until,
)

EXAMPLES = REPOSITORY / "docs" / "examples"
ODD_NAME = "a\tname\nwith \x1b[31m\\ \udcff"
ODD_TEXT = r"a\x09name\x0awith \x1b[31m\\ \xff"


def ctl(*arguments, **options):
    return run(program("adapt-ctl"), *arguments, **options)


def lines(*arguments, **options):
    return sorted(ctl(*arguments, **options).stdout.splitlines())


def refused(arguments, *words, **options):
    assert_refused(ctl(*arguments, status=1, **options), *words)


@pytest.fixture
def nobody():
    """Options that run adapt-ctl as another user, who may not be able to reach the build."""
    with open(program("adapt-ctl"), "rb") as binary:
        yield {
            "user": NOBODY,
            "group": NOBODY,
            "extra_groups": [4242],
            "cwd": "/",
            "executable": f"/proc/self/fd/{binary.fileno()}",
            "pass_fds": [binary.fileno()],
        }


@pytest.mark.sanitize
@pytest.mark.parametrize(
    "test", ["model", "threads", pytest.param("limits", marks=pytest.mark.one_caller)]
)
def test_the_librarys_own_tests_pass_through_the_daemon(make_mount, test):
    binary = BIN.parent / "tests" / "bin" / f"library_test_{test}"
    if not binary.exists():
        pytest.skip(f"NOT RUN: {binary} is missing; configure with -DADAPT_TESTS=ON")
    # A loaded machine can stall the client for the second after which the daemon rightly ends its
    # transaction. That outcome alone earns another run, and a daemon that always did so would fail.
    for _ in range(3):
        environment = {**os.environ, "ADAPT_TEST_MOUNT": str(make_mount()), "ADAPT_LONG": "0"}
        result = run(binary, env=environment, status=None)
        if not re.search(r"ADAPT_EXPIRED|-110\b|0xf+92\b", result.stderr):
            break
    assert result.returncode == 0 and "PASSED  ] 1 test" in result.stderr, result.stderr


def test_a_store_is_the_same_mounted_or_not_and_survives_a_kill(mount, medium):
    value = noise(3 * MIB)
    ctl("kv", "put", mount, "store", "-key", "--value")
    ctl("kv", "put", mount.pool, "store", "large", input=value, text=False)
    (mount / "file").write_text("beside it")
    mount.kill()
    assert ctl("kv", "get", mount.pool, "store", "large", text=False).stdout == value
    ctl("kv", "put", mount.pool, "other", "", "")
    mount.start()
    assert ctl("kv", "get", mount, "store", "-key").stdout == "--value"
    assert ctl("kv", "get", mount, "other", "").stdout == ""
    assert lines("kv", "list", mount) == ["other", "store"]
    assert lines("kv", "list", mount, "store", "l") == ["large"]
    ctl("kv", "del", mount, "store", "large")
    assert lines("kv", "list", "--values", mount, "store") == ["-key\t--value"]
    ctl("kv", "drop", mount, "store")
    assert lines("kv", "list", mount) == ["other"]
    assert (mount / "file").read_text() == "beside it"


def test_odd_bytes_stay_text_and_can_be_given_back(mount):
    ctl("kv", "put", mount, ODD_NAME, ODD_NAME, ODD_NAME)
    assert lines("kv", "list", mount) == [ODD_TEXT]
    assert lines("kv", "list", "--values", mount, ODD_NAME) == [f"{ODD_TEXT}\t{ODD_TEXT}"]
    assert ctl("kv", "get", "--escaped", mount, ODD_NAME, ODD_TEXT).stdout == ODD_NAME
    ctl("kv", "put", "--escaped", mount, "binary", r"\x00", r"\x00\x01")
    assert ctl("kv", "get", "--escaped", mount, "binary", r"\x00").stdout == "\0\1"
    (mount / ODD_NAME).touch()
    ctl("edge", "add", mount, ODD_NAME, mount / ODD_NAME)
    assert lines("edge", "list", mount) == [f"->\t{ODD_TEXT}\t{mount}/{ODD_TEXT}"]


def test_mistakes_get_one_clear_line(make_mount, scratch):
    mount = make_mount(size="32M")
    ctl("kv", "put", mount, "store", "k" * 4096, "fits")
    refused(["kv", "put", mount, "store", "k" * 4097, "v"], "4097", "4096")
    refused(["kv", "put", mount, "s" * 241, "k", "v"], "240")
    refused(["kv", "put", mount, "store", "k"], "full", input="x" * 40 * MIB)
    refused(["kv", "put", mount, "store", "k"], "full", input="x" * 30 * MIB)
    refused(["kv", "get", mount, "store", "absent"], "no key", "absent")
    refused(["kv", "del", mount, "absent", "k"], "no store", "absent")
    refused(["kv", "chmod", mount, "store", "u+r"], "octal")
    refused(["kv", "list", scratch], scratch, "adaptfs")
    refused(["kv", "list", scratch / "absent"], scratch / "absent")
    refused(["edge", "list", mount / "absent"], mount / "absent")
    refused(["edge", "add", mount, "type", scratch], "another file system")
    refused(["edge", "del", mount, "type", mount], "no tag", "type")
    for misuse in (
        ["kv"],
        ["kv", "fetch", mount],
        ["kv", "get", mount, "store"],
        ["kv", "list", "--all", mount],
        ["edge", "add", mount, "type"],
    ):
        assert "usage" in ctl(*misuse, status=2).stderr
    mount.remount("ro")
    assert ctl("kv", "get", mount, "store", "k" * 4096).stdout == "fits"
    refused(["kv", "put", mount, "store", "k", "v"], "read-only")


def test_tags_follow_files_and_go_with_them(mount):
    paper, notes, data = mount / "paper", mount / "notes", mount / "folder" / "data"
    data.parent.mkdir()
    for path in (paper, notes, data):
        path.write_text(path.name)
    ctl("edge", "add", paper, "cites", data)
    ctl("edge", "add", "notes", "about", "./paper", cwd=mount)
    ctl("edge", "add", notes, "about", data)
    refused(["edge", "add", paper, "cites", data], "already")
    assert lines("edge", "list", paper) == [f"->\tcites\t{data}", f"<-\tabout\t{notes}"]

    data.parent.rename(mount / "moved")
    data = mount / "moved" / "data"
    os.link(paper, mount / "final")
    paper.unlink()
    mount.crash()
    assert lines("edge", "list", "--in", data) == [
        f"<-\tabout\t{notes}",
        f"<-\tcites\t{mount}/final",
    ]
    assert lines("edge", "list", data, "cites") == [f"<-\tcites\t{mount}/final"]
    assert lines("edge", "list", "--out", data) == []

    (mount / "final").unlink()
    wait_until(lambda: lines("edge", "list", data) == [f"<-\tabout\t{notes}"], "the tags to go")
    ctl("edge", "del", notes, "about")
    assert lines("edge", "list", data) == []


@pytest.mark.root
def test_the_daemon_goes_by_the_callers_credentials(make_mount, nobody):
    mount = make_mount("allow_other")
    ctl("kv", "put", mount, "store", "key", "secret")
    refused(["kv", "get", mount, "store", "key"], "permission", **nobody)
    refused(["kv", "put", mount, "own", "key", "v"], "top directory", **nobody)
    ctl("kv", "chown", mount, "store", ":4242")
    ctl("kv", "chmod", mount, "store", "640")
    assert ctl("kv", "get", mount, "store", "key", **nobody).stdout == "secret"
    for arguments in (["put", "key", "v"], ["del", "key"], ["drop"], ["chmod", "666"]):
        refused(["kv", arguments[0], mount, "store", *arguments[1:]], "permission", **nobody)
    mount.path.chmod(0o1777)
    ctl("kv", "put", mount, "own", "key", "v", **nobody)

    theirs, hidden = mount / "theirs", mount / "closed" / "hidden"
    hidden.parent.mkdir(mode=0o700)
    theirs.touch()
    hidden.touch()
    os.chown(theirs, NOBODY, NOBODY)
    (mount / "roots").touch()
    refused(["edge", "add", mount / "roots", "type", theirs], "permission", **nobody)
    refused(["edge", "add", theirs, "type", hidden], "permission", **nobody)
    ctl("edge", "add", hidden, "type", theirs)
    assert re.fullmatch(r"<-\ttype\tnode:0x\w+\n", ctl("edge", "list", theirs, **nobody).stdout)


# ---- Programs outside the checkout ----

STALLER = r"""
#include <adapt/kv.h>
#include <cstdio>
int main(int, char **argv)
{
    adapt_pool *pool;
    adapt_txn *txn;
    adapt_kv kv;
    if (adapt_open(argv[1], nullptr, &pool, nullptr) < 0)
        return 1;
    do {
        int result = adapt_begin(pool, ADAPT_WRITE, &txn);
        if (result == 0) {
            adapt_kv_create(txn, "store", 0600, &kv);
            adapt_kv_put(txn, &kv, adapt_text("key"), adapt_text("slow"));
            std::puts("holding");
            std::fflush(stdout);
            std::getchar();
            result = adapt_commit(txn);
        }
        std::puts(adapt_error_name(result));
        std::fflush(stdout);
    } while (std::getchar() != EOF);
    adapt_close(pool);
}
"""


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """The library, installed and then moved."""
    folder = tmp_path_factory.mktemp("libadapt")
    run(need("cmake"), "--install", BIN.parent / "src" / "libadapt", "--prefix", folder / "first")
    return (folder / "first").rename(folder / "prefix")


def pkg_config(prefix, *options):
    (folder,) = prefix.glob("lib*/**/pkgconfig")
    environment = {**os.environ, "PKG_CONFIG_PATH": str(folder)}
    return shlex.split(run(need("pkg-config"), *options, "libadapt", env=environment).stdout)


def build(prefix, compiler, source, output):
    (libdir,) = pkg_config(prefix, "--variable=libdir")
    run(
        need(compiler),
        "-Wall",
        "-Wextra",
        "-Wpedantic",
        "-Werror",
        source,
        "-o",
        output,
        *pkg_config(prefix, "--cflags", "--libs"),
        f"-Wl,-rpath,{libdir}",
    )
    return output


def test_the_examples_build_with_pkg_config_and_run(prefix, mount, scratch):
    linked_list, key_value, tagged_file = (
        build(prefix, "cc", EXAMPLES / f"{name}.c", scratch / name)
        for name in ("linked_list", "key_value", "tagged_file")
    )
    for place in (scratch / "new.pool", mount):
        assert run(linked_list, place, "one", "two").stdout == "two\none\n"
        assert run(linked_list, place, "three").stdout == "three\ntwo\none\n"
    run(program("fsck.adaptfs"), "-n", scratch / "new.pool")

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        counts = threads.map(lambda _: int(run(key_value, mount, "word").stdout), range(20))
    assert sorted(counts) == list(range(1, 21))

    (mount / "file").touch()
    run(tagged_file, mount, mount / "file", "a note")
    (mount / "file").rename(mount / "renamed")
    assert run(tagged_file, mount, mount / "renamed").stdout == "a note\n"
    (mount / "renamed").unlink()


def test_the_examples_build_with_cmake_and_run(prefix, scratch):
    shutil.copytree(EXAMPLES, scratch / "source")
    run(need("cmake"), "-S", scratch / "source", "-B", scratch, f"-DCMAKE_PREFIX_PATH={prefix}")
    run(need("cmake"), "--build", scratch)
    assert run(scratch / "key_value", scratch / "pool", "word").stdout == "1\n"
    assert run(scratch / "key_value_static", scratch / "pool", "word").stdout == "2\n"
    assert "[libadapt.so.0]" in run(need("readelf"), "-d", scratch / "key_value").stdout
    assert "libadapt" not in run(need("readelf"), "-d", scratch / "key_value_static").stdout


def test_just_the_declared_calls_are_exported_and_each_has_a_page(prefix):
    headers = "".join(path.read_text() for path in prefix.glob("include/adapt/*.h"))
    declared = set(re.findall(r"^(?!static|typedef)\w[\w *]*?\b(adapt_\w+)\(", headers, re.M))
    for pattern, option in (("libadapt.so", "-D"), ("libadapt.a", "-g")):
        (library,) = prefix.glob(f"lib*/**/{pattern}")
        symbols = run(need("nm"), option, "--defined-only", library).stdout
        assert set(re.findall(r"^\w+ [^A] (\w+)", symbols, re.M)) == declared
    assert declared <= {page.stem for page in prefix.glob("share/man/man3/*.3")}


def test_a_stopped_client_loses_its_transaction_and_holds_nobody_up(prefix, mount, scratch, spawn):
    (scratch / "staller.cpp").write_text(STALLER)
    client = spawn(
        build(prefix, "c++", scratch / "staller.cpp", scratch / "staller"),
        mount,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        bufsize=1,
    )

    def answer():
        client.stdin.write("\n")
        return client.stdout.readline().strip()

    assert client.stdout.readline() == "holding\n"
    client.send_signal(signal.SIGSTOP)
    ctl("kv", "put", mount, "store", "key", "quick", timeout=20)
    client.send_signal(signal.SIGCONT)
    assert answer() == "ADAPT_EXPIRED"
    assert ctl("kv", "get", mount, "store", "key").stdout == "quick"
    assert [answer(), answer(), answer()] == ["holding", "ADAPT_OK", "holding"]
    mount.crash()
    assert answer() == "ADAPT_DISCONNECTED"
    assert ctl("kv", "get", mount, "store", "key").stdout == "slow"
