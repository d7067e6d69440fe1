site_name: gym-devilstick
use_directory_urls: false
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false # which would be fetched from another host
  features: [navigation.sections, content.code.copy, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true, toc_depth: 3 }]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
extra_css: [docs/style.css]
nav:
  - Getting started:
      - Home: README.md
      - docs/installation.md
      - Tutorial: docs/tutorial.md
  - Control:
      - docs/control.md
      - docs/controllers.md
      - docs/model.md
      - docs/real-stick.md
      - docs/contact.md
  - Reinforcement learning:
      - docs/training.md
      - docs/own-training.md
      - docs/learners.md
      - docs/jax.md
      - docs/other-libraries.md
      - docs/export.md
  - For both:
      - docs/tasks.md
      - docs/evaluation.md
      - docs/patterns.md
      - docs/routines.md
      - docs/changing.md
      - docs/rendering.md
      - docs/reference.md
  - Results:
      - baselines/leaderboard/README.md
      - baselines/learning/README.md
      - baselines/leaderboard/transfer.md
      - agents/README.md
      - agents/cards/README.md
      - baselines/README.md
      - The paper's numbers: baselines/paper/values.md
      - docs/performance.md
  - CHANGELOG.md
  - docs/contributing.md
