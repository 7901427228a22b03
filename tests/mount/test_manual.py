"""The commands in the README and the getting-started page work, and print what the pages show."""

import re

import pytest

from sandbox import in_sandbox
from support import REPOSITORY

# One is running this test, and test_installation.py runs the other in a fresh clone.
ONLY_ASKED_FOR_HELP = ("tests/run", "tools/make-package")

AS_A_NEWCOMER = """
    export HOME=$PWD/home; mkdir home
    unset XDG_DATA_HOME ADAPT_BIN ADAPT_POOL ADAPT_SIZE
    overlay "$1"; cd "$1"
    bash -e -o pipefail -c "$2"
"""


def steps(page):
    """(command, lines of output) from the page's `sh` and `console` blocks, in order."""
    found = []
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.M | re.S):
        assert kind in ("sh", "console"), f"{page} has a block that no test would run:\n{block}"
        for line in block.splitlines():
            if kind == "sh" or line.startswith("$ "):
                found.append((line.removeprefix("$ "), []))
            else:
                found[-1][1].append(line)
    return found


def shows(lines, output):
    """Whether the output is these lines, with `...` for anything and any amount of white space."""
    parts = " ".join(" ".join(lines).split()).split("...")
    pattern = ".*".join(re.escape(part.strip()) for part in parts)
    return re.fullmatch(pattern, " ".join(output.split())) is not None


@pytest.mark.root
@pytest.mark.timeout(600)  # they build the programs if the folder `build` lacks them
@pytest.mark.parametrize("name", ["README.md", "docs/getting-started.md"])
def test_the_commands_work_as_shown(scratch, name):
    shown = steps(REPOSITORY / name)
    assert len(shown) >= 5
    script = ['sudo() { "$@"; }', "mount -t tmpfs shm /dev/shm"]
    for command, _ in shown:
        first = command.split()[0]
        command = f"{first} --help" if first in ONLY_ASKED_FOR_HELP else command
        script += ["{", command, "} 2>&1", "printf '\\036'"]
    script.append('! grep -F " $HOME/" /proc/self/mountinfo # the page unmounts what it mounts')

    output = in_sandbox(scratch, AS_A_NEWCOMER, REPOSITORY, "\n".join(script), timeout=580)
    for (command, lines), printed in zip(shown, output.split("\x1e")[:-1], strict=True):
        assert not lines or shows(lines, printed), f"$ {command}\n{printed}"
