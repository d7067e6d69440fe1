PYTHON ?= python3
# The release that trained the published agents. `make demo TORCH=torch` takes the newest.
TORCH ?= torch==2.13.0
BIN := .venv/bin
RUN := runs/demo

.PHONY: demo test lint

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

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: EXTRAS := render,train
.venv/.dev: EXTRAS := dev
.venv/.demo .venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install "$(TORCH)" --editable ".[$(EXTRAS)]"
	touch $@
