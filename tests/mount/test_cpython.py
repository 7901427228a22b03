"""The file system parts of CPython's own suite pass with their folders on a mount."""

import os
import sys

import pytest

from support import run

SUITES = [
    "test_os",
    "test_posix",
    "test_shutil",
    "test_tempfile",
    "test_mmap",
    "test_fcntl",
    "test_pathlib",
    "test_glob",
    "test_fileio",
    "test_stat",
]


def run_cpython_suites(mount, prefix=()):
    mount.path.chmod(0o1777)
    output = run(
        *prefix,
        sys.executable,
        "-m",
        "test",
        "--verbose3",
        "--tempdir",
        mount,
        *SUITES,
        cwd=mount,
        env={**os.environ, "TMPDIR": str(mount)},
        timeout=380,
    ).stdout
    assert f"All {len(SUITES)} tests OK" in output, output
    assert mount.stats()["requests"]["mkdir"] > 1000, "the suites worked somewhere else"


@pytest.mark.root
@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "cache",
    [
        pytest.param("through", marks=pytest.mark.ci),
        pytest.param("back", marks=pytest.mark.long),
        pytest.param("none", marks=pytest.mark.long),
    ],
)
def test_the_file_system_suites_of_cpython(make_mount, cache):
    mount = make_mount("allow_other", f"cache={cache}", size="512M")
    run_cpython_suites(mount)
