site_name: nlrd-jax
site_dir: build/site
theme:
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            heading_level: 2
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - Getting started: index.md
  - Restoring:
      - restoring.md
      - combining.md
      - report.md
      - troubleshooting.md
      - captures.md
      - blur.md
      - operators.md
      - presets.md
      - files.md
      - scale.md
  - Research:
      - learning.md
      - solver.md
      - experiments.md
      - model.md
      - study.md
      - performance.md
  - Reference:
      - api/restoring.md
      - api/blurs.md
      - api/solver.md
      - api/models.md
      - api/learning.md
      - api/files.md
