# The production layout on one machine, with a sample shop to ramp:
#
#   docker compose up --build --detach
#   docker compose exec web rollout start schedules/fast.yaml
#
# The page is at http://localhost:8321. The default secrets below are public, so ports are published on
# loopback only. Set your own in .env before you open them.

x-settings: &settings
  ROLLOUT_DATABASE_URL: postgresql://rollout:${POSTGRES_PASSWORD:-rollout}@postgres:5432/rollout
  ROLLOUT_REDIS_URL: redis://redis:6379/0
  ROLLOUT_PROMETHEUS_URL: http://prometheus:9090
  ROLLOUT_PUBLIC_URL: ${ROLLOUT_PUBLIC_URL:-http://localhost:8321}

x-rollout: &rollout
  build: .
  init: true
  restart: unless-stopped
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}

x-worker: &worker
  <<: *rollout
  command: [rollout, worker]
  environment: *settings
  healthcheck: {test: [CMD, rollout, health], interval: 30s, timeout: 20s, start_period: 30s}

services:
  worker-1: *worker
  worker-2: *worker

  web:
    <<: *rollout
    command: [rollout, serve, --host, 0.0.0.0, --port, "8321"]
    environment:
      <<: *settings
      ROLLOUT_TOKENS__ONCALL__SECRET: ${ONCALL_TOKEN:-change-me-oncall-token}
      ROLLOUT_TOKENS__ONCALL__ROLE: operate
      ROLLOUT_TOKENS__PROMETHEUS__SECRET: ${METRICS_TOKEN:-change-me-metrics-token}
      ROLLOUT_TOKENS__PROMETHEUS__ROLE: read
    ports: ["127.0.0.1:8321:8321"]
    volumes: ["./schedules:/home/rollout/schedules:ro"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8321/readyz?exclude=redis', timeout=5)"]
      interval: 10s

  shop:
    <<: *rollout
    command: [python, -m, rollout_worker.demo.shop, --host, 0.0.0.0, --port, "8000"]
    environment:
      ROLLOUT_REDIS_URL: redis://redis:6379/0
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/checkout/metrics', timeout=5)"]
      interval: 10s

  traffic:
    <<: *rollout
    command: [python, -m, rollout_worker.demo.traffic, "http://shop:8000"]
    depends_on:
      shop: {condition: service_healthy}

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: rollout
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-rollout}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, rollout], interval: 5s}

  # It needs no volume: due times and flags are in PostgreSQL, and workers publish the flags again.
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]
    healthcheck: {test: [CMD, redis-cli, -p, "6379", ping], interval: 5s}

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    environment:
      METRICS_TOKEN: ${METRICS_TOKEN:-change-me-metrics-token}
    entrypoint:
      - sh
      - -c
      - >-
        echo "$$METRICS_TOKEN" > /tmp/metrics-token && exec prometheus --web.listen-address=0.0.0.0:9090
        --config.file=/etc/rollout/prometheus.yml --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy:/etc/rollout:ro", "prometheus:/prometheus"]
    healthcheck: {test: [CMD, wget, -qO-, "http://127.0.0.1:9090/-/ready"], interval: 10s}

volumes:
  postgres:
  prometheus:
