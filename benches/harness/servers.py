"""The origin, and the servers that are compared in front of it."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from .documents import ENTITY, LOOKUP, PLACEHOLDER
from .process import LOAD_CORE, ROOT, SERVER_CORE, Client, Server, free_port, wait_until

RELEASE = ROOT / "target/release"
ACCESS_LINE = (
    '{"timestamp":"$time_iso8601","client":"$remote_addr","method":"$request_method","target":"$request_uri",'
    '"status":$status,"bytes":$body_bytes_sent,"outcome":"$upstream_cache_status","seconds":$request_time}'
)


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder on tmpfs that the workers of nginx and Varnish can enter."""
    folder = Path(tempfile.mkdtemp(prefix="metagate-bench-", dir="/dev/shm"))
    folder.chmod(0o755)
    try:
        yield folder
    finally:
        shutil.rmtree(folder)


@contextmanager
def _nginx(name: str, http: str, port: int, core: int) -> Iterator[Server]:
    with scratch() as folder:
        paths = "".join(f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (folder / "nginx.conf").write_text(f"""
            daemon off; pid pid; worker_processes 1; worker_rlimit_nofile 19000;
            events {{ worker_connections 8192; }}
            http {{ access_log off; keepalive_requests 1000000000; tcp_nodelay on; {paths} {http} }}""")
        command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
        with Server(name, command, port, folder, [core]) as server:
            yield server


def _returning(template: str) -> str:
    """nginx takes no more than 4 kB in one string, and the placeholder is a variable to it."""
    start, end = template.split(PLACEHOLDER)
    parts = [end[offset : offset + 3000] for offset in range(0, len(end), 3000)]
    settings = "".join(f"set $part{index} '{part}';" for index, part in enumerate(parts))
    return f"{settings} return 200 '{start}{PLACEHOLDER}{''.join(f'$part{index}' for index in range(len(parts)))}';"


@contextmanager
def origin(files: Path) -> Iterator[Server]:
    """Makes up a document for any identifier. It shares its core with the load."""
    port = free_port()
    entity = f"default_type application/samlmetadata+xml; {_returning(ENTITY)}"
    lasting = 'add_header Cache-Control "max-age=3600" always;'
    http = f"""server {{ listen 127.0.0.1:{port} backlog=4096; root {files};
        location ~ ^/mdq/entities/(?<id>urn:bench:.*) {{
            gzip on; gzip_types *; gzip_vary on; gzip_proxied any; gzip_comp_level 4; {lasting} {entity} }}
        location ~ ^/cold/entities/(?<id>urn:bench:.*) {{ {lasting} {entity} }}
        location ~ ^/brief/entities/(?<id>urn:bench:.*) {{
            add_header Cache-Control "max-age=1"; add_header ETag '"1"';
            if ($http_if_none_match) {{ return 304; }} {entity} }}
        location ~ ^/iiidap/identifier/(?<id>.*) {{
            default_type application/iiidap+json; {lasting} {_returning(LOOKUP)} }}
        location = /bootstrap.json {{ {lasting}
            return 200 '{{"services": [[["86.100"], ["http://$http_host/iiidap/"]]]}}'; }}
        location /listing/ {{ {lasting} try_files $uri/page$arg_from =404; }}
        location = /count {{ stub_status; }}
        location ~ ^/(aggregate|feed[0-9]+)[.]xml$ {{ {lasting} }}
        location / {{ {lasting} return 404 'no upstream has this entity\\n'; }} }}"""
    with _nginx("origin", http, port, LOAD_CORE) as server:
        yield server


def requests_served(server: Server) -> int:
    return int(Client(server.port).get("/count")[1].splitlines()[2].split()[2])


@contextmanager
def nginx(upstream: int, tls: Path | None = None, as_gateway: bool = False) -> Iterator[Server]:
    port = free_port()
    limit = "limit_req zone=clients burst=1000000 nodelay;"
    gateway = f"access_log log json buffer=64k flush=1s; {limit}" if as_gateway else ""
    keys = f"ssl_certificate {tls}/tls.pem; ssl_certificate_key {tls}/tls.key; ssl_protocols TLSv1.3;" if tls else ""
    http = f"""
        limit_req_zone $binary_remote_addr zone=clients:1m rate=1000000r/s; log_format json escape=json '{ACCESS_LINE}';
        sendfile on; tcp_nopush on; open_file_cache max=15000 inactive=1h; open_file_cache_valid 1h;
        proxy_cache_path cache levels=1 keys_zone=all:64m inactive=1h use_temp_path=off;
        upstream origin {{ server 127.0.0.1:{upstream}; keepalive 64; keepalive_requests 1000000000; }}
        server {{ listen 127.0.0.1:{port} backlog=4096 {"ssl" if tls else ""}; {keys} {gateway}
            proxy_cache all; proxy_cache_key $request_uri$http_accept_encoding; proxy_ignore_headers Vary;
            proxy_cache_lock on; proxy_cache_revalidate on; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_buffer_size 16k; proxy_buffers 8 16k;
            location /brief/ {{ open_file_cache off; proxy_pass http://origin; }}
            location /cold/ {{ open_file_cache off; proxy_pass http://origin; }}
            location / {{ proxy_pass http://origin; }} }}"""
    with _nginx("nginx", http, port, SERVER_CORE) as server:
        yield server


@contextmanager
def varnish(upstream: int) -> Iterator[Server]:
    port = free_port()
    # Without gzip support it keeps both forms, instead of decompressing on each hit.
    settings = "http_gzip_support=off default_grace=0 default_keep=3600 thread_pools=1 thread_pool_min=200"
    with scratch() as folder:
        command = f"varnishd -F -n {folder}/state -a 127.0.0.1:{port} -b 127.0.0.1:{upstream} -T none -s malloc,2G"
        options = [f"-p{setting}" for setting in [*settings.split(), "listen_depth=4096", "vsl_space=4m"]]
        with Server("Varnish", [*command.split(), *options], port, folder) as server:
            yield server


@contextmanager
def floor(name: str, status: int, body: bytes, options: Sequence[str] = ()) -> Iterator[Server]:
    port = free_port()
    with scratch() as folder:
        (folder / "body").write_bytes(body)
        with Server(name, [RELEASE / "examples/floor", port, status, "body", *options], port, folder) as server:
            yield server


class Metagate(Server):
    """The release binary, with its admin listener and so its metrics on."""

    def __init__(self, toml: str, folder: Path, cores: Sequence[int]) -> None:
        port, self.admin = free_port(), free_port()
        (folder / "metagate.toml").write_text(toml)
        listeners = [f"--listen=127.0.0.1:{port}", f"--admin-listen=127.0.0.1:{self.admin}"]
        binary = os.environ.get("METAGATE", RELEASE / "metagate")
        super().__init__("metagate", [binary, "serve", "--config=metagate.toml", *listeners], port, folder, cores)
        self.seconds_to_ready = 0.0


@contextmanager
def running(toml: str, cores: Sequence[int] = (SERVER_CORE,)) -> Iterator[Metagate]:
    with scratch() as folder, Metagate(toml, folder, cores) as server:
        wait_until(lambda: Client(server.admin).get("/readyz")[0] == 200)
        server.seconds_to_ready = time.monotonic() - server.started
        yield server


def mounts(upstream: int) -> str:
    """The same paths as the origin has."""
    base = f"http://127.0.0.1:{upstream}"
    mdq = (
        f"[[mdq]]\npath = '/{name}/'\nupstream = [{{ url = '{base}/{name}/' }}]\n" for name in ("mdq", "cold", "brief")
    )
    return "".join(mdq) + f"[[iiidap]]\nbootstrap = '{base}/bootstrap.json'\n"


def metagate(upstream: int, tls: Path | None = None) -> AbstractContextManager[Metagate]:
    keys = f"tls.identity = [{{ certificate = '{tls}/tls.pem', key = '{tls}/tls.key' }}]\n" if tls else ""
    return running(f"cache.memory = '2 GiB'\n{keys}{mounts(upstream)}")
