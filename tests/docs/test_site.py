"""The site builds, and the pages also work as plain Markdown."""

import os
import re
import shutil
import subprocess
import sys

import pytest

import mimo_pid
from docs.scripts.gather import gather
from tests.docs.pages import PAGES, ROOT, anchors, links, name_of


@pytest.mark.parametrize("page", [page for page in PAGES if links(page)], ids=name_of)
def test_links_lead_somewhere(page):
    for link in links(page):
        if link.startswith("http"):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_each_page_and_picture_is_linked_from_another_page():
    linked = {(page.parent / link.partition("#")[0]).resolve() for page in PAGES for link in links(page)}
    files = [*PAGES[1:], *(ROOT / "docs" / "images").iterdir()]
    assert [name_of(file) for file in files if file.resolve() not in linked] == []


def test_each_measured_result_is_listed():
    listed = {(ROOT / "docs" / link).resolve() for link in links(ROOT / "docs" / "benchmarks.md")}
    assert [name_of(page) for page in (ROOT / "benchmarks" / "results").iterdir() if page not in listed] == []


def test_each_page_is_in_the_navigation():
    listed = re.findall(r": ([\w/]+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [page for page in pages if page not in listed] == []


def test_the_site_builds_without_warnings_and_its_search_has_each_public_name(tmp_path):
    pytest.importorskip("zensical", reason="the site needs the extra `docs`")
    shutil.copytree(ROOT / "docs" / "scripts", tmp_path / "docs" / "scripts")
    gather(tmp_path / "build" / "manual")
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "NO_COLOR": "1"}
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    output = re.sub(r"\x1b\[[\d;]*m", "", run.stdout + run.stderr)
    assert run.returncode == 0 and "warning" not in output.lower(), output
    indexed = re.findall(r"#mimo_pid\.(\w+)", (tmp_path / "site" / "search.json").read_text("utf-8"))
    assert set(mimo_pid.__all__) - set(indexed) == set(), "List these names in docs/api.md."
