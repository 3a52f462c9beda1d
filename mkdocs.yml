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
  - Start:
      - index.md
      - tutorial.md
      - idea.md
      - results.md
      - assumptions.md
  - Guides:
      - models.md
      - effects.md
      - latent.md
      - repeated.md
      - regression.md
      - correlations.md
      - counts.md
      - imputations.md
      - many-outcomes.md
      - steps.md
      - margins.md
      - curves.md
      - comparing.md
      - planning.md
      - planning-models.md
      - plans.md
      - trial.md
      - mediation.md
      - building.md
  - Reference:
      - language.md
      - tests.md
      - formulas.md
      - command-line.md
      - data-files.md
      - embedding.md
      - from-r.md
      - limits.md
      - api.md
      - upgrading.md
  - Methods and evidence:
      - methods.md
      - validation.md
      - performance.md
      - architecture.md
