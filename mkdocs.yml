site_name: jaxmc
site_description: Solve McKean-Vlasov (mean-field) SDEs to a tolerance, with a true error bar, in JAX
use_directory_urls: false
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [style.css]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }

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
            show_signature_annotations: false
            separate_signature: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Gallery: index.md
  - State a model:
      - Write a model: models.md
      - Add walls and jumps: walls-and-jumps.md
      - Add common noise: common-noise.md
      - Use local or singular forces: local-interactions.md
  - Ask a question:
      - A mean, a variance or a curve: questions.md
      - The long run: stationary.md
      - The whole law: law.md
      - Solve for the density: density.md
      - Use the result: results.md
      - Fit parameters to data: calibration.md
      - Take gradients: gradients.md
      - When it goes wrong: troubleshooting.md
  - Run it:
      - Command line: command-line.md
      - Studies: studies.md
      - Devices and hosts: devices.md
      - Notebooks: notebooks.md
  - Reference:
      - API: api.md
      - Catalogue: catalogue.md
      - Limits and refusals: limits.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Data files: data-files.md
  - Internals:
      - Methods: methods.md
      - The paper: paper.md
      - Architecture: architecture.md
