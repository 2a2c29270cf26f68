site_name: scsg_jax
theme:
  name: material
  font: false
nav:
  - index.md
  - choosing.md
  - structure.md
  - curves.md
  - models.md
  - random-losses.md
  - data.md
  - jax.md
  - standard-errors.md
  - gradients.md
  - estimators.md
  - auto.md
  - experiment.md
  - optax.md
  - recipes.md
  - theory.md
  - large-data.md
  - comparing.md
  - performance.md
  - api.md
  - architecture.md
  - contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
