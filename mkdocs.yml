site_name: v2gpyomo
exclude_docs: |
  generate/
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
extra_css:
  - manual.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences  # code blocks with a file's name as their title
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Data:
      - importing.md
      - input-files.md
      - series.md
      - synthetic-fleets.md
      - scenario-reference.md
  - Model:
      - sites.md
      - mathematics.md
      - own-blocks.md
      - model-files.md
      - totals.md
      - methods.md
      - solvers.md
      - cluster.md
  - Answers:
      - results.md
      - studies.md
      - flexibility.md
      - operation.md
      - reserve.md
      - ocpp.md
  - Evidence:
      - benchmarks.md
      - paper.md
  - python.md
  - api.md
  - architecture.md
