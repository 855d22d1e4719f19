site_name: torch_admm
site_description: Deblurring and other linear inverse problems as one PyTorch layer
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
  - Tutorials:
      - A layer in a model: tutorial_layer.md
      - A photograph: tutorial_photograph.md
      - A microscope stack: tutorial_stack.md
      - CT and MRI: tutorial_scanners.md
      - An operator of your own: tutorial_operator.md
      - Terms and symbols: terms.md
      - gallery.md
      - coming_from.md
  - Restoring images:
      - deblurring.md
      - blind.md
      - measurements.md
      - psfs.md
      - stacks.md
      - fields.md
      - frames.md
      - command.md
  - Building models:
      - layer.md
      - operators.md
      - priors.md
      - noise.md
      - training.md
      - losses.md
      - networks.md
      - extending.md
      - kernels.md
  - Pretrained models:
      - photo_model.md
      - general_model.md
  - Reference:
      - api.md
      - results.md
      - paper.md
      - development.md
