"""A real nginx on loopback, with deploy/nginx.conf."""

import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from support.streams import until

PROGRAM = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
SHIPPED = (Path(__file__).parents[2] / "deploy" / "nginx.conf").read_text()
MAIN = """
daemon off;
worker_processes 2;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    include silentwood.conf;
}
"""


@contextmanager
def running_nginx(folder, certificates, first, second, mutual=False, hasty=False, web=()):
    """Gives the address of nginx before two replicas. Only addresses and paths change, but as asked."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    changes = {
        "listen 443 ssl http2": f"listen {address} ssl http2",
        "127.0.0.1:50051": first,
        "127.0.0.1:50052": second,
        "/etc/silentwood": str(certificates),
    }
    changes |= dict(zip(("127.0.0.1:50061", "127.0.0.1:50062"), web, strict=False))
    if mutual:
        changes |= {"#ssl_": "ssl_", "#grpc_ssl_": "grpc_ssl_", "grpc://": "grpcs://"}
        changes |= {"#proxy_ssl_": "proxy_ssl_", "http://": "https://"}
    if hasty:
        changes |= {" 600s;": " 3s;"}
    assert all(text in SHIPPED for text in changes)
    site = re.sub("|".join(map(re.escape, changes)), lambda match: changes[match[0]], SHIPPED)
    (folder / "silentwood.conf").write_text(site)
    (folder / "nginx.conf").write_text(MAIN)
    with subprocess.Popen([PROGRAM, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            # It writes this file once it listens.
            until(lambda: (folder / "nginx.pid").exists() or process.poll() is not None)
            assert process.returncode is None
            yield address
        finally:
            process.terminate()
