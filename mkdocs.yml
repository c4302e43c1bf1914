site_name: greybox-bo
site_description: Bayesian optimization of Pyomo flowsheets with a few expensive unknowns
use_directory_urls: false # so that the built site opens from a folder
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, greybox_bo, examples]

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Home: index.md
  - Concepts: concepts.md
  - Troubleshooting: troubleshooting.md
  - Tutorials:
      - From your model to a result: tutorial.md
      - A batch with unknown kinetics: kinetics.md
      - An IDAES unit (notebook): notebooks/idaes_unit.md
      - A lab campaign (notebook): notebooks/lab_campaign.md
      - Case studies: case-studies.md
  - How to:
      - Declare a problem: problems.md
      - Learn a law or constants: laws.md
      - Run one unit, or use a shortcut: black-boxes.md
      - Choose a catalyst or a route: choices.md
      - Trade off objectives: objectives.md
      - Use IDAES, and cut a unit out: idaes.md
      - Run a campaign: campaigns.md
      - Change the feed, or sweep: conditions.md
      - Connect a simulator: simulators.md
      - Use the command: command.md
      - Defend the answer: answer.md
      - Read the report: report.md
  - Reference:
      - Python API: api.md
      - Tables: tables.md
      - Solvers: solvers.md
  - Methods and measurements:
      - Methods: methods.md
      - Gaussian processes: gaussian-processes.md
      - Benchmarks: benchmarks.md
      - The paper, reproduced: paper.md
  - For contributors:
      - Contributing: contributing.md
      - Architecture: architecture.md
      - The study file's format: study-file.md
      - Inside the solver: solver-internals.md
