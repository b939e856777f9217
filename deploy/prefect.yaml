# Register with `prefect deploy --all --prefect-file prefect.yaml`; see docs/clusters.md.
name: dsde

# The flows come from the installed package, so a worker fetches no code.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $DSDE_SITE }}"  # the worker's folder that holds dsde.toml

definitions:
  pool: &pool
    name: dsde

deployments:
  - name: every-5-minutes
    entrypoint: dsde.flows.operations.scan
    parameters:
      config: dsde.toml
    schedules:
      - slug: regular
        interval: 300
    work_pool: *pool

  # Switch this on in place of the one above where footage arrives once a day.
  - name: nightly
    entrypoint: dsde.flows.operations.scan
    parameters:
      config: dsde.toml
    schedules:
      - slug: nightly
        cron: "30 2 * * *"
        timezone: UTC
        active: false
    work_pool: *pool

  - {name: on-demand, entrypoint: dsde.flows.operations.rescore, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.detection.build_tables, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.detection.bulk_detection, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.detection.incidents, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.detection.report, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.detection.export, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.analysis.baseline, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.analysis.classification, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.analysis.evaluation, work_pool: *pool}
  - {name: on-demand, entrypoint: dsde.flows.analysis.simulation, work_pool: *pool}
