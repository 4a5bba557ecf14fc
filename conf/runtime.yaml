# @package _global_
# Hydra writes nothing of its own for a single run: each command looks after its output.
defaults:
  - _self_
  - override /hydra/job_logging: none

config: null

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${oc.select:out,.}
    subdir: .
  job:
    chdir: false
  hydra_logging:
    root:
      level: WARNING
    loggers:
      hydra: {level: INFO}
      hydra_plugins: {level: INFO}
  help:
    template: |
      ${hydra.help.header}
      Settings (change any with key=value):

      $CONFIG
      Hydra's own flags: --hydra-help
