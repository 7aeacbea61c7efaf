site_name: mfdask
site_description: Label colour, tensor and orientation fields of any size, and find grains in EBSD maps
site_dir: build/manual
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# A browser can then open the pages from the disk. Only the search needs a server: mkdocs serve.
use_directory_urls: false

theme:
  name: material
  font: false # The manual loads nothing from other hosts.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [manual.css]

hooks: [docs/hooks/reference.py]
exclude_docs: hooks/
watch: [mfdask]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Home: index.md
  - Tutorials:
      - From EBSD tiles to parent grains: tutorials/ebsd.md
      - A tensor volume: tutorials/tensors.md
      - xarray in Python: tutorials/xarray.md
      - From strokes to a cluster job: tutorials/painting.md
      - A cluster job: tutorials/cluster.md
  - Labels and grains:
      - Labelling: label.md
      - From a few marks: marks.md
      - The viewer: viewer.md
      - Automatic settings: auto.md
      - Priors: priors.md
      - Masks and marks: masks.md
      - Regions, dimensions and time series: dimensions.md
      - Many files: studies.md
      - Objects: objects.md
      - The method: method.md
      - Tensors: tensors.md
      - Grains: grains.md
      - Tiles and slices: assemble.md
      - Parent grains: parents.md
      - Python: python.md
  - Files and results:
      - Images, tensors and arrays: formats.md
      - Maps of the Earth: geo.md
      - EBSD files: ebsd-files.md
      - Results: results.md
      - Pictures and the report: pictures.md
  - Large jobs:
      - Memory and disk: memory.md
      - Stopping and resuming: recovery.md
      - Job files: jobs.md
      - Clusters and object stores: clusters.md
  - Reference:
      - Commands: reference/commands.md
      - Python interface: reference/python.md
      - Variables of a result: reference/results.md
  - Background:
      - Performance: performance.md
      - The paper's experiments: experiments.md
      - Architecture: architecture.md
