"""The benchmarks' tables in the manual."""

import re

from bench import tables

PAGES = [page.read_text("utf-8") for page in tables.PAGES]


def test_each_stands_once_with_its_headings_and_its_commit():
    blocks = [found for page in PAGES for found in tables.BLOCK.finditer(page)]
    assert sorted(found[2] for found in blocks) == sorted(tables.HEADINGS)
    for found in blocks:
        assert f"| {tables.HEADINGS[found[2]]} |" in found[0]
        assert re.search(r"\*Commit [0-9a-f]{7,}; ", found[0])


def test_writing_one_leaves_all_else():
    new = tables.markdown("bolt", [["A\\1", 0.5, tables.duration(0.0312)]], "*Here.*")
    page = tables.filled(PAGES[1], {"bolt": new})
    assert "| --- |\n| A\\1 | 0.5 | 0.031 s |\n\n*Here.*" in page
    assert tables.filled(page, {"bolt": ""}) == tables.filled(PAGES[1], {"bolt": ""})
    assert tables.filled(page, {}) == page
