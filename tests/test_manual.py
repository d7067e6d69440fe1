"""The manual is true: its code runs, its links lead somewhere, and it names every option."""

import ast
import io
import os
import re
import runpy
import shlex
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import nbformat
import numpy as np
import pytest
import typer
import yaml
from helpers import ROOT, SHORT, TINY
from markdown_it import MarkdownIt
from nbclient import NotebookClient
from stable_baselines3 import PPO, SAC, TD3

import gym_devilstick
from gym_devilstick.agents import recipes, train
from gym_devilstick.cli import app
from gym_devilstick.evaluation import comparison
from gym_devilstick.rendering import video

PAGES = sorted(
    path for pattern in ("*.md", "docs/*.md", "agents/*.md", "baselines/**/*.md") for path in ROOT.glob(pattern)
)
# Its code needs libraries that are not installed here. scripts/check_other_libraries.py runs it.
OTHER_LIBRARIES = ROOT / "docs" / "other-libraries.md"
RUN_LANGUAGES = ("python", "sh")
TEXT_LANGUAGES = ("math", "bibtex", "text")
# Shell commands that install, measure or start these tests. Every other line of a block must be a devilstick command.
NOT_RUN = ("make ", "pip install ", "git worktree ", "python scripts/", "python -m rl_zoo3.")


def blocks(page, *languages):
    """Return the language and the code of each block, also in a list or a quote. No languages means all."""
    tokens = MarkdownIt().parse(page.read_text("utf-8"))
    found = [(token.info, token.content) for token in tokens if token.type in ("fence", "code_block")]
    return [(language, code) for language, code in found if language in languages or not languages]


def commands(code):
    lines = (line.strip() for line in code.replace("\\\n", " ").splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def run_and_check_claims(code, scope, name="<manual>"):
    """Run Python code. A comment after a call of `print` must be what that call prints, or all of it before a colon."""
    printed = defaultdict(io.StringIO)

    def print_by_line(*values, **options):
        print(*values, **{"file": printed[sys._getframe(1).f_lineno], **options})

    scope["print"] = print_by_line
    exec(compile(code, name, "exec"), scope)
    lines = code.encode().splitlines()  # `ast` counts columns in bytes
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "print":
            _, has_claim, claim = lines[node.end_lineno - 1][node.end_col_offset :].decode().partition("# ")
            if has_claim:
                assert re.fullmatch(f"{re.escape(claim)}(: .*)?\n", printed[node.lineno].getvalue()), ast.unparse(node)


@pytest.mark.parametrize(
    "code",
    ["print(1)  # 2\nprint(2)  # 1", "print(0.115)  # 0.11", "if True:\n    print(1)  # 2", "print(\n    1\n)  # 2"],
)
def test_a_false_claim_is_noticed(code):
    with pytest.raises(AssertionError):
        run_and_check_claims(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_no_block_or_command_is_skipped_by_accident(page):
    assert {language for language, _ in blocks(page)} <= {*RUN_LANGUAGES, *TEXT_LANGUAGES}
    lines = [line for _, code in blocks(page, "sh") for line in commands(code)]
    assert [line for line in lines if not line.startswith(("devilstick ", *NOT_RUN))] == []


def tiny_recipe(env_id, algo, observation, recipe=recipes.recipe):
    tuned = recipe(env_id, algo, observation)
    return tuned._replace(steps=32, hyperparameters=tuned.hyperparameters | TINY[algo])


def shortened_learn(learn):
    def shortened(model, steps, *arguments, **options):
        return learn(model, min(steps, 32), *arguments, **options)

    return shortened


def shortened_comparison(*arguments, steps, seeds=1, compare=gym_devilstick.compare_learners, **options):
    return compare(*arguments, steps=min(steps, 64), seeds=1 if isinstance(seeds, int) else seeds[:1], **options)


@pytest.fixture
def hurried(tmp_path, monkeypatch, few_validation_episodes, no_curves, no_waiting, sweep_in_this_process):
    """Cut training, evaluations and videos short. All else runs as it is written."""
    frames, episode_seeds = video._Film.frames, comparison.episode_seeds
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(recipes, "recipe", tiny_recipe)
    monkeypatch.setattr(comparison, "episode_seeds", lambda seed, episodes: episode_seeds(seed, min(episodes, 20)))
    for algorithm in (PPO, SAC, TD3):
        monkeypatch.setattr(algorithm, "learn", shortened_learn(algorithm.learn))
    monkeypatch.setattr(video._Film, "frames", lambda self, _: frames(self, 1))
    monkeypatch.setattr(gym_devilstick, "compare_learners", shortened_comparison)


@pytest.mark.slow
@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, *RUN_LANGUAGES) and page != OTHER_LIBRARIES],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_the_code_on_a_page_runs(page, cli):
    scope = {}
    for language, code in blocks(page, *RUN_LANGUAGES):
        if file_name := re.match(r"# (\w+\.py)\n", code):  # the page says to save this block as a file
            Path(file_name[1]).write_text(code, "utf-8")
            continue
        if language == "python":
            run_and_check_claims(code, scope, str(page))
            continue
        for line in commands(code):
            if line.startswith("devilstick "):
                # Commands that need a cluster or a person, or that make the published results, are parsed but not run.
                parse_only = (
                    "--scheduler" in line
                    or line.startswith("devilstick play")
                    or page.parent.name not in ("docs", ROOT.name)
                )
                name, *arguments = shlex.split(line, comments=True)[1:]
                if parse_only:
                    typer.main.get_command(app).commands[name].make_context(name, arguments)
                else:
                    cli(name, *arguments, *(["--steps", 32] if "--steps" in arguments else []))


@pytest.mark.slow
@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize("script", sorted((ROOT / "agents" / "examples").glob("*.py")), ids=lambda path: path.name)
def test_an_example_runs(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "1"])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    if script.name == "identify.py":
        found, true = np.array(re.findall(r"found (.*), true (.*)", printed), float).T
        np.testing.assert_allclose(found, true, atol=0.001)
        assert np.abs(true - [0.1, 0.05]).min() > 0.005  # its first guess
    else:
        assert "return" in printed
        assert "failed" not in printed


@pytest.mark.slow
@pytest.mark.usefixtures("hurried")
def test_the_exported_agent_also_follows_a_run_of_the_default_recipe():
    run = train("run", progress_bar=False)
    code = "".join(code for _, code in blocks(ROOT / "docs" / "export.md", "python"))
    code = re.sub(r"str\(files.*npz.\)", "'run/policy.npz'", code).replace('"ppo"', '"run"')
    scope = {}
    run_and_check_claims(code, scope)
    assert scope["description"]["spin_action"], run


@pytest.mark.slow
def test_the_tutorial_is_stored_with_its_outputs_and_runs_in_a_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    for cell in code:
        cell.source = re.sub(r"\b(total_timesteps|episodes)=[\d_]+", lambda found: f"{found[1]}=4", cell.source)
    # A notebook also shows the progress of `train`.
    training = f"gym_devilstick.agents.train('run', steps=32, env_kwargs={SHORT}, hyperparameters={TINY['ppo']})"
    code.append(nbformat.v4.new_code_cell(training))
    notebook.cells.append(code[-1])
    NotebookClient(notebook, timeout=250, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code for output in cell.outputs]
    shown = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert all(tag in shown for tag in ("<video", "<table"))
    assert "Training" in "".join(output.get("text", "") for output in code[-1].outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []


@pytest.mark.slow
def test_mypy_accepts_the_manuals_examples_and_rejects_nonsense(tmp_path):
    for index, page in enumerate(sorted(set(PAGES) - {OTHER_LIBRARIES})):
        (tmp_path / f"page_{index}.py").write_text("".join(code for _, code in blocks(page, "python")), "utf-8")
    (tmp_path / "wrong.py").write_text(
        "import gym_devilstick as d\nd.evaluate(42)\nd.rollout('lqr', 3)\nd.load_policy('lqr', 1)\n"
    )
    options = [
        "--config-file=",
        "--ignore-missing-imports",
        "--follow-imports=silent",
        "--allow-redefinition",
        f"--cache-dir={ROOT / '.mypy_cache' / 'manual'}",
    ]
    said = subprocess.run(
        [sys.executable, "-m", "mypy", *options, tmp_path], cwd=ROOT, capture_output=True, text=True
    ).stdout
    assert re.findall(r"(\w+\.py:\d+): error", said) == ["wrong.py:2", "wrong.py:3", "wrong.py:4"], said


def test_the_rl_zoo_configuration_names_our_id_and_ppos_arguments():
    (zoo,) = (configs := yaml.safe_load((ROOT / "agents" / "rl_zoo.yml").read_text())).values()
    ours = {
        name: zoo[name]
        for name in zoo.keys() - {"n_envs", "n_timesteps", "env_wrapper", "learning_rate", "policy_kwargs"}
    }
    assert PPO(env=next(iter(configs)), **ours | {"batch_size": 32}).gamma == zoo["gamma"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_command_and_option_has_a_help_text():
    for name, command in typer.main.get_command(app).commands.items():
        assert command.help, name
        assert [option.opts for option in command.params if not option.help] == [], name


def test_every_argument_is_documented(env):
    text = (ROOT / "docs" / "tasks.md").read_text("utf-8")
    assert [name for name in env.unwrapped.task.arguments if f"`{name}`" not in text] == []
