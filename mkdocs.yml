site_name: jaxstop
site_description: Bermudan and American options and optimal stopping, in JAX
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [scripts/manual.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null  # the docstrings are Markdown
            extensions: ["scripts/manual.py:Docstrings"]
            heading_level: 2
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Guides:
      - models.md
      - smiles.md
      - hybrids.md
      - quantlib.md
      - contracts.md
      - term_sheets.md
      - cash_flows.md
      - seasoned.md
      - policies.md
      - greeks.md
      - calibration.md
      - books.md
      - exposure.md
      - choosing.md
      - warnings.md
      - extending.md
      - own_contract.md
      - devices.md
  - How it works:
      - paper.md
      - monte_carlo.md
      - lattice.md
      - american.md
  - Reference:
      - api.md
      - reference/verbs.md
      - reference/results.md
      - reference/models.md
      - reference/contracts-and-payoffs.md
      - reference/methods.md
      - reference/plots.md
      - benchmarks.md
      - architecture.md
      - literature.md
