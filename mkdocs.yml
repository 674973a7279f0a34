site_name: idcontrol
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Examples:
      - examples/step-test.md
      - examples/column.md
      - examples/unit.md
      - examples/historian.md
      - examples/criteria.md
      - examples/own-methods.md
      - examples/grey-box.md
      - examples/feedback.md
      - examples/house.md
      - examples/axis.md
      - examples/operation.md
      - examples/adaptive.md
  - Guide:
      - reading.md
      - roles.md
      - identification.md
      - mpc.md
      - design.md
      - tasks.md
      - knowledge.md
      - nonlinear.md
      - service.md
      - maintenance.md
      - device.md
      - scenarios.md
      - findings.md
  - Reference:
      - command-line.md
      - application.md
      - api.md
      - formats.md
      - limits.md
      - changelog.md
      - migrating.md
      - mathematics.md
      - papers.md
      - benchmarks.md
      - architecture.md
