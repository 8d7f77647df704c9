site_name: xunwrap
site_description: InSAR phase unwrapping for xarray and dask
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Use:
      - guide.md
      - processors.md
      - command-line.md
      - stacks.md
      - time-series.md
      - space-time.md
      - clusters.md
      - plan.md
      - moving.md
  - Methods:
      - how-it-works.md
      - methods.md
  - Evidence:
      - benchmarks.md
      - validation.md
  - Reference:
      - formats.md
      - zarr.md
      - api.md
      - references.md
      - contributing.md
