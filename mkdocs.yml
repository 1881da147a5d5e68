site_name: finn
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true }
hooks:
  - docs/mathml.py
extra_css:
  - style.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Arguments that many functions share are described once, and referred to.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_source: false
            show_bases: false
nav:
  - index.md
  - Tutorials:
      - An ERP study: tutorial-erp.md
      - A task in time and frequency: tutorial-task.md
      - Resting networks: tutorial-networks.md
      - A network on the cortex: tutorial-cortex.md
      - Patients' LFP: tutorial-lfp.md
      - Spikes and their field: tutorial-spikes.md
  - Short answers:
      - installation.md
      - how-to.md
      - choosing.md
      - coming-from.md
  - "Look-up: whole studies":
      - study.md
      - study-inputs.md
      - study-networks.md
      - study-lfp.md
      - study-inference.md
      - report.md
      - error-rates.md
  - "Look-up: functions":
      - conventions.md
      - io.md
      - filters.md
      - basic.md
      - artifacts.md
      - spectral.md
      - events.md
      - spikes.md
      - cfc.md
      - sfc.md
      - sources.md
      - graphs.md
      - statistics.md
      - visualization.md
      - simulate.md
      - parallel.md
  - "Look-up: the rest":
      - reference.md
      - glossary.md
      - references.md
      - performance.md
      - storage-format.md
      - architecture.md
