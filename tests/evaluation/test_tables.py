"""A table shows a label as it is, in a terminal and as rendered Markdown."""

import html
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from gym_devilstick.evaluation.tables import markdown_table

MARKUP = ["<lambda>", "*a*", "<b>x</b>", r"runs\_old\ppo", "__main__", "[a](b)", "~~a~~", "&amp;", "`a`", "$a$ b"]
PIECES = [*"ab1 *_`~<>[]()!&#;\\/$|.", "amp", "a@b.c", "http:"]


def rendered_cell(label):
    page = (
        MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown_table(["x", "y"], [[label, "1"]]))
    )
    cell, number = re.findall(r"<td.*?>(.*?)</td>", page)
    assert number == "1"
    return cell.removeprefix("<code>").removesuffix("</code>")


@pytest.mark.parametrize("label", MARKUP)
def test_a_label_that_looks_like_markup_is_text(label):
    assert rendered_cell(label) == html.escape(label)
    assert label in markdown_table(["policy"], [[label]])


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join).map(str.strip))
@example(r"a\|b")
def test_any_label_is_text(label):
    assert rendered_cell(label) == html.escape(label)


@pytest.mark.parametrize(
    "cell",
    ["runs/my_ppo_2", r"runs\ppo", "1.0 [0.9, 1.1]", "ppo (a)", "I* or r*", "a < b", "~/run", "R&D", "_old"],
)
def test_plain_text_is_left_as_it_is(cell):
    assert f"| {cell} " in markdown_table(["x"], [[cell]])
