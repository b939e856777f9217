"""A real nginx on loopback, in front of one of our servers."""

import shutil
import socket
import subprocess
from contextlib import contextmanager

import pytest

from tests.support.firefox import wait_for

CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    {temporary}
    server {{
        listen 127.0.0.1:{port};
        location /dsde/ {{ proxy_pass http://127.0.0.1:{upstream}/; }}
    }}
}}
"""


@contextmanager
def nginx(folder, upstream):
    """Gives its port. It has nginx's defaults, so the upstream server gets its own address as the Host."""
    executable = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or pytest.skip("needs nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    temporary = " ".join(
        f"{name}_temp_path {name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    folder.mkdir()
    (folder / "nginx.conf").write_text(CONFIG.format(temporary=temporary, port=port, upstream=upstream))
    with subprocess.Popen([executable, "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            wait_for(lambda: (folder / "nginx.pid").exists() or process.poll() is not None, "nginx to start")
            assert process.poll() is None
            yield port
        finally:
            process.terminate()
