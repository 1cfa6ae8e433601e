name: dtrace

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  init: true
  user: "${DTRACE_USER:-10001}"
  working_dir: /tmp
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [cluster]

x-store: &store
  type: bind
  source: "${DTRACE_STORE:?set DTRACE_STORE to the absolute path of the store}"
  target: /data/train.zarr
  read_only: true

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --host, scheduler, --port, "8786",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    restart: on-failure

  worker:
    <<: *common
    # Dask takes its memory limit from the container's.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    volumes: [*store]
    depends_on: [scheduler]
    # A worker that loses its scheduler exits with status 0.
    restart: unless-stopped
    deploy:
      replicas: 2
      resources:
        limits: {memory: 4G}

  fit:
    <<: *common
    command: [dtrace-learn, fit, /data/train.zarr, --output, /output/model.dtrace,
              --checkpoint, /output/fit.checkpoint, --scheduler, "tcp://scheduler:8786"]
    volumes:
      - *store
      - type: bind
        source: "${DTRACE_OUTPUT:?set DTRACE_OUTPUT to the absolute path of a folder for the model}"
        target: /output
    depends_on: [scheduler, worker]
    stop_grace_period: 2m

networks:
  # No published ports and no route out: the scheduler has no authentication.
  cluster:
    internal: true
