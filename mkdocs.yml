site_name: simgrad
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/site_pages.py]
markdown_extensions:
  # Equations between dollar signs are typeset by MathJax, as they are on GitHub.
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_section_style: list
            docstring_style: google
            filters: ["!^_"]
            inherited_members: [save, load, to_dict, plot]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Signals: [signals.md, synchro.md, report.md, demand.md, counts.md, sumo-input.md, pedestrians.md, method.md, dual-rings.md]
  - Your own model: [tutorial.md, gallery.md, python-models.md, order.md, space.md, turns.md, coming-from.md]
  - Gradients and events: [smoothing.md, gradients.md, events.md]
  - Jobs: [optimize.md, calibrate.md, posterior.md, schedule.md, explore.md, structure.md, files.md]
  - In a team: [embed.md, scale.md, limits.md]
  - Reference: [models.md, core.md, cpp.md]
  - Python reference:
      - Index: python.md
      - api/modelling.md
      - api/events.md
      - api/models.md
      - api/models.gallery.md
      - api/problems.md
      - api/estimators.md
      - api/abilities.md
      - api/workflows.md
      - api/calibration.md
      - api/outcomes.md
      - api/structure.md
      - api/schedules.md
      - api/traffic.md
      - api/simopt.md
      - api/torch.md
      - api/errors.md
  - Measurements: [benchmarks.md, andelfinger.md]
  - Inside: [architecture.md, development.md]
  - CHANGELOG.md
