# The site of the manual. Zensical builds it, and reads this format.
site_name: mimo-pid
site_description: Multivariable PID design for coupled plants with dead time
docs_dir: build/manual  # `python -m docs.scripts.gather` fills it from docs/ and benchmarks/results/

theme:
  font: false  # the site fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [tables.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/scripts/public_names.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "!^(blocks|charts)$"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Overview: index.md
  - Tutorials:
      - From a step test to a PLC: tutorials/step_test.md
      - A coupled column: tutorials/column.md
      - LMIs for researchers: tutorials/lmis.md
  - Get a model:
      - Write a plant or a controller: files.md
      - Plan a test: experiment.md
      - Read a historian's export: logs.md
      - Fit a model: identification.md
      - Nonlinear models: nonlinear.md
      - Models in z: discrete.md
  - Tune:
      - Pair the loops: pairing.md
      - Design a controller: design.md
      - Tune in the browser: page.md
      - Cascades and other diagrams: specifications.md
      - Model error and failures: robust.md
      - Schedule the gains: schedules.md
      - Compare methods: compare.md
  - Check a controller:
      - The commissioning table: commissioning.md
      - Check stability: analysis.md
      - Simulate: simulation.md
      - Margins: margins.md
      - How far the gains may move: ranges.md
      - Stability under uncertainty: uncertainty.md
  - Put it to work:
      - Get a vendor's settings: targets.md
      - Export settings and code: export.md
  - Published methods and research:
      - Boyd, Hast and Åström: linear_goals.md
      - Tuning rules: rules.md
      - Analytic structures: structures.md
      - Minimize a norm: synthesis.md
      - Synchronization: synchronization.md
      - Write and solve LMIs: lmi.md
      - Studies and solvers: studies.md
  - How it works:
      - How models are fitted: methods/identification.md
      - How controllers are found: methods/design.md
      - How stability is proved: methods/proofs.md
      - Misprints in the books: misprints.md
  - Reference:
      - Commands and reports: commands.md
      - Python API: api.md
      - Terms: terms.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md
