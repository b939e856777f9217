# From the repository's root: docker build -f deploy/Dockerfile -t dsde .
FROM python:3.11-slim

WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY dsde dsde
COPY flows flows
RUN pip install --no-cache-dir --constraint constraints.txt '.[s3]' \
    && useradd --uid 1000 --create-home dsde \
    && install -d -o dsde /site /state
COPY deploy/prefect.yaml /etc/dsde/prefect.yaml

# `import dsde` turns telemetry off, but the prefect and dask commands start before it.
ENV DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT=false \
    ORT_DISABLE_TELEMETRY=1 \
    HF_HUB_DISABLE_TELEMETRY=1 \
    HF_HOME=/state/huggingface \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    NUMBA_CACHE_DIR=/state/numba \
    PREFECT_HOME=/state/prefect \
    PREFECT_UI_STATIC_DIRECTORY=/state/prefect-ui \
    DSDE_SITE=/site

USER 1000
WORKDIR /site
CMD ["dsde", "--help"]
