# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/.
site_name: sb3-dwc
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]

theme:
  name: material
  font: false # Otherwise fonts are fetched from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that code hosts make, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /source/

nav:
  - Overview: index.md
  - Start:
      - installing.md
      - method.md
      - Tutorial: tutorial.md
      - pretrained.md
  - Train:
      - design.md
      - training.md
      - recipe.md
      - sums.md
      - memory.md
      - zoo.md
      - distilling.md
      - Teachers: teachers.md
      - budget.md
  - Measure:
      - evaluating.md
      - tracking.md
      - report.md
      - sweeps.md
  - Export:
      - hardware.md
      - io-file.md
      - verifying.md
      - synthesis.md
      - rules.md
      - guard.md
      - plant.md
      - plant-guards.md
  - Deploy:
      - boards.md
      - closed-loop.md
      - shell.md
      - axi.md
      - c.md
      - vivado.md
  - results.md
  - Reference:
      - formats.md
      - api.md
      - architecture.md
      - contributing.md
      - changelog.md
