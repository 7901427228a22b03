"""tools/quickstart gives a usable mount, and the same files when it is run again."""

import os

import pytest

from support import BIN, REPOSITORY, assert_refused, is_mounted, program, run


@pytest.fixture
def quickstart(scratch):
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(scratch),
        "ADAPT_BIN": str(BIN),
        "ADAPT_SIZE": "64M",
    }
    return lambda *arguments, **options: run(
        REPOSITORY / "tools/quickstart", *arguments, env=environment, cwd=scratch, **options
    )


def unmount_as_told(output):
    run("bash", "-c", output.partition("Unmount:")[2])


def test_the_files_outlive_the_mount(quickstart, scratch):
    quickstart()
    assert is_mounted(scratch / "adaptfs")
    (scratch / "adaptfs/file").write_text("kept")
    output = quickstart().stdout
    assert "already" in output
    unmount_as_told(output)
    assert not is_mounted(scratch / "adaptfs")

    output = quickstart("some where/else").stdout
    assert (scratch / "some where/else/file").read_text() == "kept"
    unmount_as_told(output)
    run(program("fsck.adaptfs"), "-n", scratch / ".local/share/adaptfs/pool")


def test_it_hides_no_files(quickstart, scratch):
    (scratch / "letter").touch()
    assert_refused(quickstart(".", status=None), scratch, "not empty")
    assert os.listdir(scratch) == ["letter"]
