site_name: dsde
site_dir: build/manual
use_directory_urls: false  # so that the pages open from disk
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
hooks: [docs/reference.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How to:
      - install.md
      - scan.md
      - footage.md
      - incidents.md
      - rules.md
      - describer.md
      - review.md
      - classify.md
      - detector.md
      - search.md
      - summary.md
      - report.md
      - export.md
      - schedule.md
      - health.md
      - rescore.md
      - clusters.md
      - evaluate.md
      - baselines.md
      - explore.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - reference/flows.md
      - formats.md
      - labels.md
  - The method:
      - method.md
      - estimators.md
      - robust.md
      - tracks.md
  - Figures:
      - accuracy.md
      - benchmarks.md
      - data.md
  - architecture.md
