# The site of the manual. Zensical builds it, and reads this format.
site_name: mimo-pid
site_description: Multivariable PID design for coupled plants with dead time
docs_dir: build/manual  # `python -m docs.scripts.gather` fills it from docs/ and benchmarks/results/

theme:
  font: false  # the site fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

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
      - Plant and controller files: files.md
      - Plan a test: experiment.md
      - Read logs: logs.md
      - Fit a model: identification.md
      - Nonlinear plants: nonlinear.md
      - Plants in discrete time: discrete.md
  - Tune:
      - Pair the loops: pairing.md
      - Design: design.md
      - The tuning page: page.md
      - Diagrams and requirements: specifications.md
      - Robust design: robust.md
      - Gain schedules: schedules.md
      - Compare methods: compare.md
  - Check a controller:
      - The commissioning table: commissioning.md
      - Stability and peaks: analysis.md
      - Simulation: simulation.md
      - Margins: margins.md
      - Ranges of the gains: ranges.md
      - Uncertainty and its proof: uncertainty.md
  - Put it to work:
      - A vendor's block: targets.md
      - Settings and code: export.md
  - Methods and research:
      - Single goals: linear_goals.md
      - Tuning rules: rules.md
      - Analytic structures: structures.md
      - Synthesis for a norm: synthesis.md
      - Synchronization: synchronization.md
      - LMIs: lmi.md
      - Studies and solvers: studies.md
      - Misprints in the books: misprints.md
  - Reference:
      - Commands and reports: commands.md
      - Python API: api.md
      - Terms: terms.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md
