# Register with `prefect deploy --all --prefect-file prefect.yaml`; see docs/clusters.md.
name: dsde

# The flows come from the installed package, so a worker fetches no code.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $DSDE_SITE }}"  # the worker's folder that holds dsde.toml

definitions:
  # Give each queue a worker, so that a long re-score never takes the scans' slot.
  scans: &scans {name: dsde, work_queue_name: default}
  batch: &batch {name: dsde, work_queue_name: batch}

deployments:
  - name: every-5-minutes
    entrypoint: dsde.flows.operations.scan
    parameters:
      config: dsde.toml
    schedules:
      - slug: regular
        interval: 300
    work_pool: *scans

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
    work_pool: *scans

  # The seven days up to Sunday, beside the week before, as the artifact dsde-summary.
  - name: weekly
    entrypoint: dsde.flows.operations.summary
    parameters: {work: dsde.toml, start: 7 days ago, end: yesterday}
    schedules:
      - slug: weekly
        cron: "0 12 * * 1"  # Monday, at noon UTC
        timezone: UTC
    work_pool: *batch

  - {name: on-demand, entrypoint: dsde.flows.operations.rescore, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.operations.promote, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.build_tables, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.bulk_detection, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.describe, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.incidents, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.report, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.detection.export, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.analysis.baseline, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.analysis.classification, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.analysis.evaluation, work_pool: *batch}
  - {name: on-demand, entrypoint: dsde.flows.analysis.simulation, work_pool: *batch}
