site_name: torch_admm
site_description: Linear inverse problems as one PyTorch layer
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc:
      permalink: true
      # As on GitHub, so that the same links work there.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

# It makes the home page, the reference and a page for each example, and typesets the formulas.
hooks: [scripts/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 1
            inherited_members: [forward]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

not_in_nav: |
  /examples/
  /reference/

nav:
  - Home: index.md
  - Getting started:
      - A layer in a model: tutorial_layer.md
      - CT and MRI: tutorial_scanners.md
      - coming_from.md
      - terms.md
      - gallery.md
  - The layer:
      - layer.md
      - operators.md
      - priors.md
      - noise.md
      - uncertainty.md
      - extending.md
      - kernels.md
  - Learning:
      - training.md
      - losses.md
      - networks.md
      - general_model.md
      - photo_model.md
  - Pictures and files:
      - deblurring.md
      - measurements.md
      - psfs.md
      - stacks.md
      - fields.md
      - frames.md
      - command.md
  - Reference:
      - api.md
      - results.md
      - paper.md
      - development.md
