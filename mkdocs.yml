# `make docs` builds it, and `.venv/bin/mkdocs serve` shows it. scripts/site_pages.py finds the pages and orders them.
site_name: odr-pyomo
site_description: Differential equations, with error bars, from noisy time series
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [scripts/site_pages.py]
watch: [README.md, odr_pyomo]
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: false
            members_order: source
            filters: ["!^_"]
markdown_extensions:
  - tables
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
