"""MkDocs hooks that build the site from the pages as they lie in the repository, so that links work in both."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PATTERNS = ("README.md", "CHANGELOG.md", "LICENSE", "docs/*.*", "agents/**/*.*", "baselines/**/*.*")


def on_files(files, config):
    site_files = [file for file in files if file.src_dir != config.docs_dir]  # those of the theme
    for pattern in PATTERNS:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            site_files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return Files([*site_files, *_tutorial_files(config)])


def _tutorial_files(config):
    """Return the tutorial as a page, with the outputs that are stored in the notebook, and its pictures."""
    markdown, resources = MarkdownExporter().from_filename(ROOT / "docs" / "tutorial.ipynb")
    markdown += '\n\nTo run it yourself, <a href="tutorial.ipynb" download>download the notebook</a>.\n'
    contents = {"tutorial.md": markdown, **resources["outputs"]}
    return [File.generated(config, f"docs/{name}", content=content) for name, content in contents.items()]


def on_page_markdown(markdown, **_):
    """Browsers draw MathML by themselves, where MathJax would be fetched from another host."""

    def formula(match):
        return f'<div style="overflow-x: auto; margin: 1em 0">{convert(match[1], display="block")}</div>'

    markdown = re.sub(r"^```math\n(.*?)^```", formula, markdown, flags=re.MULTILINE | re.DOTALL)
    markdown = markdown.replace("tutorial.ipynb)", "tutorial.md)")
    return _with_plain_stars(markdown)


def on_page_content(html, **_):
    """Mark each env id, so that the style can keep it on one line."""
    parts = re.split(r"(<[^>]*>)", html)
    parts[::2] = [re.sub(r"DevilStick\w+(-v\d+)?", r'<span class="env-id">\g<0></span>', text) for text in parts[::2]]
    return "".join(parts)


def _with_plain_stars(markdown):
    """The paper's stars, as in Δθ*, are no emphasis."""
    parts = re.split(r"(```.*?```|`[^`]*`|<math.*?</math>)", markdown, flags=re.DOTALL)
    parts[::2] = [re.sub(r"(θ|\b[Irz])\*(?!\*)", r"\1\\*", part) for part in parts[::2]]
    return "".join(parts)
