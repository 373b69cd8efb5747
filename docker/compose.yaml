# A gateway of two replicas that share Redis. In this folder:
#
#   export REDIS_PASSWORD=$(openssl rand -hex 16) METAGATE_ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose up --build
#
# Put the replicas' ports, 8080 and 8090, behind your load balancer.

x-replica: &replica
  build:
    context: ..
    dockerfile: docker/Dockerfile
  command: [serve, --config, /etc/metagate/metagate.toml]
  environment:
    REDIS_PASSWORD: ${REDIS_PASSWORD:?}
    METAGATE_ADMIN_TOKEN: ${METAGATE_ADMIN_TOKEN:?}
  volumes:
    - ./compose.toml:/etc/metagate/metagate.toml:ro
  depends_on: [redis]
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  stop_grace_period: 40s
  restart: unless-stopped

services:
  first:
    <<: *replica
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]

  second:
    <<: *replica
    ports: ["127.0.0.1:8090:8080", "127.0.0.1:8091:8081"]

  redis:
    image: redis:7
    command: [--requirepass, "${REDIS_PASSWORD:?}", --maxmemory, 1gb, --maxmemory-policy, volatile-ttl]
    volumes:
      - redis:/data
    restart: unless-stopped

volumes:
  redis:
