site_name: orderstat
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - tables
  - fenced_code
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warnings: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - tests.md
  - results.md
  - steps.md
  - assumptions.md
  - language.md
  - effects.md
  - latent.md
  - repeated.md
  - regression.md
  - correlations.md
  - counts.md
  - imputations.md
  - models.md
  - formulas.md
  - comparing.md
  - planning.md
  - command-line.md
  - data-files.md
  - plans.md
  - from-r.md
  - embedding.md
  - limits.md
  - methods.md
  - validation.md
  - performance.md
  - api.md
  - architecture.md
