# `make docs` gathers the pages and the notebooks in build/pages first.
site_name: standda-jax
docs_dir: build/pages
site_dir: build/site
theme: readthedocs
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: README.md
  - Guides:
      - docs/choosing.md
      - docs/command-line.md
      - docs/estimator.md
      - docs/gaps-and-groups.md
      - docs/sites-and-cells.md
      - docs/visits.md
      - docs/embeddings.md
      - docs/saving.md
      - docs/networks.md
      - docs/inference.md
      - docs/selective.md
      - docs/scaling-up.md
      - docs/from-stand-da.md
  - Notebooks:
      - notebooks/quick_start.md
      - notebooks/one_p_value.md
      - notebooks/by_hand.md
      - notebooks/synthetic_study.md
      - notebooks/real_data.md
      - notebooks/visits.md
      - notebooks/batches.md
      - notebooks/selective.md
      - notebooks/images.md
  - Background:
      - docs/method.md
      - docs/glossary.md
      - docs/experiments.md
      - docs/benchmarks.md
  - Reference:
      - docs/api.md
      - docs/development.md
      - CONTRIBUTING.md
