"""MkDocs hooks that build the site from the pages as they lie in the repository, so that links work in both."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
PATTERNS = ("README.md", "LICENSE", "docs/*.*", "agents/**/*.*", "baselines/**/*.*")


def on_files(files, config):
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = (path.relative_to(ROOT).as_posix() for pattern in PATTERNS for path in sorted(ROOT.glob(pattern)))
    return Files([*theme, *(File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths)])


def on_page_markdown(markdown, **_):
    """Browsers draw MathML by themselves, where MathJax would be fetched from another host."""

    def formula(match):
        return f'<div style="overflow-x: auto; margin: 1em 0">{convert(match[1], display="block")}</div>'

    markdown = re.sub(r"^```math\n(.*?)^```", formula, markdown, flags=re.MULTILINE | re.DOTALL)
    return _with_plain_stars(markdown)


def _with_plain_stars(markdown):
    """The paper's stars, as in Δθ*, are no emphasis."""
    parts = re.split(r"(```.*?```|`[^`]*`|<math.*?</math>)", markdown, flags=re.DOTALL)
    parts[::2] = [re.sub(r"(θ|\b[Irz])\*(?!\*)", r"\1\\*", part) for part in parts[::2]]
    return "".join(parts)
