site_name: stp_jax
theme: readthedocs
validation:
  links: {anchors: warn, absolute_links: warn, unrecognized_links: warn}
  nav: {omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options: {show_root_heading: true, show_source: false, heading_level: 3, members_order: source}
nav:
  - index.md
  - tutorial.md
  - Guides: [black_box.md, terms.md, training.md, sweeps.md, width.md, tuning.md, stages.md, control.md, devices.md, extending.md, migrating.md]
  - Reference: [api.md, behaviour.md, troubleshooting.md, checkpoints.md]
  - Background: [adaptive.md, tune.md, theory.md, comparison.md, performance.md, paper.md, architecture.md]
