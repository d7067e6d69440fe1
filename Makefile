PYTHON ?= python3
# The release that trained the published agents. It has no wheels for Python 3.15 and later, where pip takes the
# newest release instead. `make demo TORCH=torch` takes the newest on any Python.
TORCH ?= torch==2.13.0; python_version < '3.15'
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
RUN := runs/demo

.PHONY: demo test lint docs

demo: .venv/.demo
	$(BIN)/devilstick train --algo ppo --out $(RUN) $(if $(wildcard $(RUN)/config.json),--resume)
	$(BIN)/devilstick evaluate --policy dvhc --policy icpm --policy $(RUN) --plot $(RUN)/comparison.png
	$(BIN)/devilstick rollout --policy dvhc --policy icpm --policy $(RUN) --video $(RUN)/comparison.mp4

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# A venv that failed to be made has a python but no pip. One that works, which may be the user's own, is kept.
.venv/.made:
	($(BIN)/python -m pip --version || $(BIN)/python -m ensurepip) >/dev/null 2>&1 || $(PYTHON) -m venv --clear .venv
	touch $@

.venv/.demo: PACKAGES := "$(TORCH)" --editable ".[render,train]"
.venv/.dev: PACKAGES := "$(TORCH)" --editable ".[dev]"
.venv/.docs: PACKAGES := --editable ".[docs]"
.venv/.demo .venv/.dev .venv/.docs: pyproject.toml | .venv/.made
	$(BIN)/python -m pip install $(PACKAGES)
	touch $@
