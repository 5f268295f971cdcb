site_name: hpc-rare
site_description: Rare-event probabilities of simulators, on workstations and clusters
use_directory_urls: false   # so that site/index.html works without a server

theme:
  name: mkdocs
  highlightjs: false   # it would be fetched from the internet

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /repository/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - tutorial.md
      - budget.md
      - results.md
      - warnings.md
      - clusters.md
      - migrating.md
  - Reference:
      - job-file.md
      - inputs.md
      - simulators.md
      - studies.md
      - arrays.md
      - design.md
      - noise.md
      - commands.md
      - python.md
      - api.md
      - run-directory.md
      - limits.md
  - Methods:
      - steered.md
      - coarse.md
      - surrogates.md
      - walks.md
      - methods.md
      - modes.md
  - Background:
      - validation.md
      - papers.md
      - architecture.md
      - glossary.md
      - bibliography.md
