"""Runs the suites of tests/suites/ where they are installed: briefly, or whole as long forms."""

import os

import pytest

from support import BIN, REPOSITORY, run

pytestmark = [pytest.mark.ci, pytest.mark.root]

WHOLE = [pytest.mark.long, pytest.mark.timeout(3600)]


@pytest.fixture
def suite(scratch):
    environment = {**os.environ, "ADAPT_BIN": str(BIN), "ADAPT_SCRATCH": str(scratch)}

    def run_suite(name, *arguments):
        runner = REPOSITORY / "tests/suites" / name
        return run(runner, *arguments, env=environment, timeout=None).stdout

    return run_suite


@pytest.mark.outside("pjdfstest")
@pytest.mark.parametrize(
    "groups", [["symlink", "truncate"], pytest.param([], marks=WHOLE)], ids=["part", "all"]
)
def test_pjdfstest(suite, groups):
    assert "All tests successful" in suite("pjdfstest", *groups)


@pytest.mark.outside("fsx")
@pytest.mark.parametrize("operations", [5000, pytest.param(1_000_000, marks=WHOLE)])
def test_fsx(suite, cache, operations):
    assert f"All {operations} operations completed" in suite("fsx", operations, 1, cache)


@pytest.mark.outside("fsstress")
@pytest.mark.parametrize("seconds", [3, pytest.param(600, marks=WHOLE)])
def test_fsstress(suite, seconds):
    assert int(suite("fsstress", seconds).partition("fsstress: left")[2].split()[0]) > 10
