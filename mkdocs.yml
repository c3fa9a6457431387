site_name: mplor
use_directory_urls: false  # so that the pages also open from a folder, with no server

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
extra_css: [theme/extra.css]

hooks: [docs/theme/hook.py]
exclude_docs: |
  /theme/hook.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            members: false
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - To learn:
      - tutorial.md
      - own-simulation.md
      - electronics.md
      - lists.md
      - python.md
  - Images:
      - images.md
      - verdicts.md
      - regions.md
      - organs.md
      - maps.md
      - detector.md
      - solver.md
      - corrections.md
      - merit.md
      - lifetime.md
  - Events:
      - method.md
      - The physical method: physical.md
      - own-method.md
      - simulation.md
      - studies.md
      - rates.md
      - clusters.md
  - To look up:
      - config.md
      - isotopes.md
      - scanners.md
      - inputs.md
      - checks.md
      - files.md
      - listmode.md
      - messages.md
      - glossary.md
      - reference.md
  - Measured:
      - results.md
      - accuracy.md
      - speed.md
      - sample_data/index.md
  - The project:
      - architecture.md
      - contributing.md
      - Licence: licence.md
