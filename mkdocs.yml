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
  - Overview: index.md
  - Three paths:
      - learning.md
      - inference.md
      - solver.md
  - Recipes:
      - recipes.md
      - troubleshooting.md
  - Reference:
      - restoring.md
      - blur.md
      - combining.md
      - files.md
      - scale.md
      - model.md
  - Evidence:
      - results.md
      - study.md
      - performance.md
  - API:
      - api/restoring.md
      - api/blurs.md
      - api/solver.md
      - api/models.md
      - api/learning.md
      - api/files.md
