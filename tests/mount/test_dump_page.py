"""adapt-dump --html renders in a browser without errors, and its figures are the JSON's."""

import collections
import html.parser
import os
import re

import pytest
from dump_support import adapt_dump, make_awkward_tree, make_varied_tree, view
from support import need, run


class Page(html.parser.HTMLParser):
    """The page as Chromium has drawn it."""

    def __init__(self, pool, scratch):
        super().__init__()
        self.file = scratch / "page.html"
        self.tags, self.figures, self.texts, self.drawn = collections.Counter(), {}, [], False
        adapt_dump("--html", self.file, pool)
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []  # its sandbox refuses root
        browser = run(
            need("chromium"),
            "--headless",
            *as_root,
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={scratch / 'profile'}",
            "--enable-logging=stderr",
            "--window-size=1400,1200",
            "--dump-dom",
            self.file.as_uri(),
        )
        assert [line for line in browser.stderr.splitlines() if ":CONSOLE" in line] == []
        self.feed(browser.stdout)
        assert self.drawn

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags[tag] += 1
        self.drawn |= "data-drawn" in attributes
        self.open_figure = attributes.get("data-figure")
        if self.open_figure:
            self.figures[self.open_figure] = [int(attributes["data-value"]), None]

    def handle_data(self, text):
        if self.lasttag not in ("script", "style"):
            self.texts.append(text)
        if getattr(self, "open_figure", None):
            self.figures[self.open_figure][1], self.open_figure = text, None


def figures_in_json(pool):
    summary, space = view(pool), view(pool, "space")
    groups = {
        "usage": summary["usage"],
        "counts": summary["counts"],
        "fragmentation": space["fragmentation"],
        "classes": {row["class"]: row["bytes"] for row in space["classes"]},
    }
    groups |= {f"areas.{row['area']}": row for row in view(pool, "areas")["areas"]}
    groups |= {f"directories.{row['inode']}": row for row in view(pool, "overview")["directories"]}
    return {f"{name}.{key}": value for name, row in groups.items() for key, value in row.items()}


def assert_figures_match(page, pool):
    expected = figures_in_json(pool)
    assert {name.split(".")[0] for name in page.figures} == {
        "usage",
        "counts",
        "fragmentation",
        "classes",
        "areas",
        "directories",
    }
    for name, (value, text) in page.figures.items():
        assert value == expected[name], name
        number, _, unit = text.replace(",", "").partition(" ")
        scale = 1024 ** ["B", "KiB", "MiB", "GiB", "TiB"].index(unit or "B")
        assert abs(float(number) - value / scale) <= 0.051, (name, text)


def test_the_page_shows_the_figures_and_keeps_names_as_text(mount, scratch):
    make_varied_tree(mount.path)
    make_awkward_tree(mount.path)
    for name, count in (
        (b"<img src=x onerror=console.error(1)>", 4200),
        (b"two\nlines", 500),
        (b"\xff\xfe", 500),
        (b"<!--<script>", 500),
    ):
        for index in range(count):
            os.mknod(b"%s/%s/%d" % (os.fsencode(mount), name, index))
    mount.stop()

    page = Page(mount.pool, scratch)
    assert_figures_match(page, mount.pool)
    assert page.figures["directories.1.entries"][0] == len(mount.dump("tree")["entries"]) - 1
    assert page.tags["script"] == 2 and page.tags["img"] == 0
    assert {
        "<img src=x onerror=console.error(1)>/",
        "two\\x0alines/",
        "\\xff\\xfe/",
        "<!--<script>/",
        "negative split",
    } <= set(page.texts)
    assert not re.search("undefined|NaN", " ".join(page.texts))


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_million_files_make_a_small_page(make_mount, scratch):
    mount = make_mount(size="1G")
    for number in range(10_000):
        folder = mount / f"{number % 7}/{number % 311}/{number}"
        folder.mkdir(parents=True)
        handle = os.open(folder, os.O_RDONLY)
        for index in range(100):
            os.mknod(str(index), dir_fd=handle)
        os.close(handle)
    mount.stop()
    page = Page(mount.pool, scratch)
    assert_figures_match(page, mount.pool)
    assert page.figures["counts.files"][0] == 1_000_000
    assert page.file.stat().st_size < 2_000_000 and sum(page.tags.values()) < 10_000
