site_name: jaxopt_degen
site_description: Constrained optimization in JAX that stays fast and differentiable on degenerate problems
site_dir: build/site
use_directory_urls: false # So that the site opens from disk, without a server.
exclude_docs: /site/*.py

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs]
extra_css: [site/style.css]

# An entry that ends in a slash stands for every page of that folder. See docs/site/pages.py.
nav:
  - Getting started:
      - index.md
      - getting-started.md
      - solvers.md
      - troubleshooting.md
  - How to:
      - how-to/fit.md
      - how-to/sweep.md
      - how-to/control.md
      - how-to/qp-layer.md
      - how-to/derivatives.md
      - how-to/sparse.md
      - how-to/simulators.md
      - how-to/complementarity.md
      - how-to/mpcc.md
      - how-to/kinks.md
      - how-to/diagnose.md
      - how-to/scipy.md
      - how-to/optax.md
      - how-to/plots.md
  - Methods:
      - methods/index.md
      - methods/termination.md
      - methods/nlp.md
      - methods/path-following.md
      - methods/active-set.md
      - methods/nonsmooth.md
      - methods/sensitivity.md
      - methods/diagnostics.md
      - kernel.md
      - architecture.md
  - API:
      - api.md
      - Reference: reference/
  - Notebooks: notebooks/
  - Benchmarks: benchmarks/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/pages.py, docs/site/formulas.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
