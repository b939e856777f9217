# SITE=/srv/dsde FOOTAGE=/mnt/recorder LOGIN=user:password docker compose -f deploy/compose.yaml up --build -d
#
# SITE holds dsde.toml and the workspaces, and user 1000 must be able to write to it. FOOTAGE appears
# read-only as footage/ beside dsde.toml. In dsde.toml, set scheduler = "tcp://dask-scheduler:8786".
# The one published port is Prefect's, on the host's loopback, behind LOGIN.
name: dsde

x-dsde: &dsde
  image: dsde
  pull_policy: never
  init: true
  restart: unless-stopped

x-site: &site
  - ${SITE:?the folder that holds dsde.toml}:/site
  - ${FOOTAGE:?the folder of recordings}:/site/footage:ro

x-client: &client
  PREFECT_API_URL: http://prefect-server:4200/api
  PREFECT_API_AUTH_STRING: ${LOGIN:?user:password for the Prefect server}

services:
  prefect-server:
    <<: *dsde
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: prefect server start --host 0.0.0.0
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${LOGIN:?user:password for the Prefect server}
      PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED: "true"
      PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD: "1209600"  # runs are kept for 14 days
      PREFECT_UI_API_URL: http://127.0.0.1:4200/api
      PREFECT_SERVER_CORS_ALLOWED_ORIGINS: http://127.0.0.1:4200
    ports: ["127.0.0.1:4200:4200"]
    volumes: ["prefect:/state"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 10s
      start_period: 3m

  register:
    <<: *dsde
    restart: "no"
    command:
      - sh
      - -ec
      - |
        until prefect work-pool inspect dsde >/dev/null; do sleep 5; done
        prefect --no-prompt deploy --all --prefect-file /etc/dsde/prefect.yaml
    environment: *client
    depends_on: [prefect-worker]

  prefect-worker: &worker
    <<: *dsde
    # It makes the pool. `prefect work-pool create` would have the server contact GitHub.
    command: prefect worker start --pool dsde --type process --work-queue default --limit 1
    environment:
      <<: *client
      DSDE_NOTIFY: ${DSDE_NOTIFY:-}
      DSDE_WEBHOOK: ${DSDE_WEBHOOK:-}
      TZ: ${TZ:-UTC}
    volumes: *site
    depends_on:
      prefect-server: {condition: service_healthy}
      dask-scheduler: {condition: service_started}

  # All but the scans, which would otherwise wait for a long re-score.
  batch-worker:
    <<: *worker
    command: prefect worker start --pool dsde --work-queue batch --limit 2
    depends_on:
      register: {condition: service_completed_successfully}

  dask-scheduler:
    <<: *dsde
    command: dask scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0

  dask-worker:
    <<: *dsde
    command: >-
      dask worker tcp://dask-scheduler:8786 --nthreads 2 --memory-limit 4GiB
      --no-dashboard --dashboard-address 127.0.0.1:0
    environment:
      TZ: ${TZ:-UTC}
    volumes: *site
    deploy: {replicas: 2}
    depends_on: [dask-scheduler]

volumes:
  prefect: {}
