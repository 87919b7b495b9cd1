# The proxy and Caddy on one server: `docker compose up --detach --build`. See docs/one-server.md.
name: signaling-proxy

services:
  proxy:
    build: ../..
    command: [serve, --config, /etc/signaling-proxy/proxy.yaml, --host, 0.0.0.0, --port, "8080"]
    env_file: proxy.env
    environment:
      STORAGE_URL: sqlite:////data/books.db
    volumes:
      # The whole folder, as a file that is mounted alone goes stale when an editor replaces it.
      - .:/etc/signaling-proxy:ro
      - data:/data
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:8080/healthz')"]
    stop_grace_period: 70s  # Calls in flight get 35 s, and closing sessions takes up to 30 s.
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    logging: {driver: local}  # Unlike the default driver, it rotates its files.

  caddy:
    image: caddy:2.11
    command: [caddy, run, --config, /etc/caddy/Caddyfile]
    environment:
      PROXY_ADDRESS: proxy:8080
    ports: ["80:80", "443:443", "443:443/udp"]
    volumes:
      - ./Caddyfile:/etc/caddy/Caddyfile:ro
      - certificates:/data
    restart: unless-stopped
    logging: {driver: local}

networks:
  default:
    ipam:
      config: [{subnet: 172.30.0.0/24}]  # The same as trusted_proxies in proxy.yaml.

volumes:
  data:
  certificates:
