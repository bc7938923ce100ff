site_name: torchprox
site_description: Proximal optimizers for PyTorch, Lightning and Hugging Face
strict: true
use_directory_urls: false # so that the built site opens from disk

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.tabs]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }

exclude_docs: __pycache__/
extra_css: [wide.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.betterem: { smart_enable: all } # x* is an optimum, not emphasis
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Guide:
      - Getting started: index.md
      - How it works: concepts.md
      - Choosing an optimizer: choosing.md
      - Everyday training: everyday.md
      - Inner loops: inner-loops.md
      - Least squares and physics: least-squares.md
      - Sparse and constrained weights: sparsity.md
      - Lightning: lightning.md
      - Hugging Face: hugging-face.md
      - DeepXDE and PINA: deepxde-pina.md
      - Several processes: distributed.md
      - The dashboard: dashboard.md
      - Saving and resuming: saving.md
      - Recipes: recipes.md
      - Limits: limits.md
      - Upgrading: upgrading.md
  - Going further:
      - Update rules: methods.md
      - Reference implementation: reference.md
      - Theory and samplers: theory.md
      - Your own parts: extending.md
      - Development: development.md
  - API:
      - Optimizers: api/optimizers.md
      - Solvers: api/solvers.md
      - Prox operators: api/prox.md
      - Corrections and compressors: api/parts.md
      - Lightning and logging: api/lightning.md
      - Hugging Face: api/huggingface.md
      - Samplers: api/sampling.md
      - Theory: api/theory.md
  - Measurements:
      - Quality: benchmarks.md
      - Fine-tuning: fine-tuning.md
      - Physics-informed nets: physics.md
      - Pruning: pruning.md
      - Communication: communication.md
      - Time and memory: costs.md
      - Large models: large-models.md
      - The papers' experiments: reproductions.md
