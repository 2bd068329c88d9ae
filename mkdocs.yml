site_name: jmf_jax
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 2
hooks: [docs/hooks.py]
exclude_docs: hooks.py
nav:
  - index.md
  - data.md
  - models.md
  - filters.md
  - modes.md
  - no-equations.md
  - many-states.md
  - targets.md
  - tracks.md
  - parts.md
  - deploy.md
  - troubleshooting.md
  - commands.md
  - api.md
  - reference.md
  - results.md
  - performance.md
  - paper.md
  - architecture.md
