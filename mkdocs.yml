site_name: sagecal-cli
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - first-calibration.md
  - Tasks:
      - ionosphere.md
      - chains.md
      - facets.md
      - demixing.md
      - peeling.md
      - 21-cm.md
      - predict-and-apply.md
      - simulate.md
  - Better results:
      - smoothing.md
      - faint-sky.md
      - interference.md
      - model-images.md
      - beams.md
      - mwa-and-ska-low.md
  - Checking and recovering:
      - verdict.md
      - report.md
      - troubleshooting.md
      - resume.md
  - Scripts and clusters:
      - from-sagecal.md
      - from-dp3.md
      - pipelines.md
      - cluster.md
      - first-run.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/api.md
      - reference/summary.md
      - measurement-sets.md
      - catalogues.md
      - solutions.md
      - conventions.md
  - Background:
      - methods.md
      - paper.md
      - performance.md
      - architecture.md
      - contributing.md
