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
  - Guides: [training.md, sweeps.md, tuning.md, stages.md, black_box.md, width.md, control.md, terms.md, troubleshooting.md, extending.md, migrating.md]
  - Reference: [adaptive.md, behaviour.md, checkpoints.md, devices.md, theory.md, api.md]
  - Measurements: [comparison.md, performance.md, paper.md]
  - architecture.md
