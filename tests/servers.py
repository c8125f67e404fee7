"""A real cluster, an S3 server and an HTTP server, all on loopback."""

import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote

import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture(scope="module")
def s3():
    """Storage options for a server with a bucket named data."""
    import fsspec
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "key": "dummy-key",
        "secret": "dummy-s3cr3t",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
    }
    fs = fsspec.filesystem("s3", **options)
    fs.mkdirs("data", exist_ok=True)
    yield options
    # moto keeps objects for as long as the process lives, not the server.
    fs.invalidate_cache()
    fs.rm("data", recursive=True)
    server.stop()


@pytest.fixture
def aws(s3, monkeypatch):
    """The same server, as the default of this process and its children."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3["endpoint_url"])
    return s3


class Ranges(BaseHTTPRequestHandler):
    """Serves files with range requests. `server.fault` may give a status, or "drop"."""

    def do_HEAD(self):
        self.do_GET(body=False)

    def do_GET(self, body=True):
        server, name = self.server, unquote(self.path.split("?")[0].lstrip("/"))
        if server.signature and parse_qs(self.path.partition("?")[2]) != server.signature:
            return self.send_error(403)
        locked = (server.root / "locked").exists() and "Pass" not in self.headers
        if locked or server.refused(name):
            return self.send_error(403)
        asked = re.match(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "") * server.ranges)
        if not (path := server.root / name).is_file():
            return self.send_error(404)
        data = path.read_bytes()
        start, stop = 0, len(data)
        if asked:
            start = int(asked[1]) if asked[1] else stop - int(asked[2])
            stop = min(int(asked[2]) + 1, stop) if asked[1] and asked[2] else stop
        if asked and start >= len(data):
            return self.send_error(416)
        server.headers = self.headers
        fault = server.fault(name, start) if body else None
        if isinstance(fault, int):
            return self.send_error(fault)
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", str(stop - start))
        self.send_header("Accept-Ranges", "bytes")
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(data)}")
        self.end_headers()
        if body:
            server.sent.append(stop - start)
            self.wfile.write(data[start : (start + stop) // 2 if fault else stop])
        return None

    def log_message(self, *_):
        pass


def server_of(folder):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
    server.root, server.sent, server.fault = folder, [], lambda name, start: None
    server.signature, server.ranges, server.refused = None, True, lambda name: False
    server.url = f"http://127.0.0.1:{server.server_port}"
    return server


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setattr("xcba.files.retries.WAITS", (0.01, 0.01, 0.01))
    server = server_of(tmp_path)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def web_apart(tmp_path, monkeypatch):
    """A server in a process of its own, since GDAL holds the GIL while it looks for a mask.

    While a file named "failing" exists, it sends only the start of any file. While one named
    "locked" does, it needs a header named Pass. It refuses a file that has a twin in ".refused".
    """
    monkeypatch.setattr("xcba.files.retries.WAITS", (0.01,))
    command = [sys.executable, "-m", "tests.servers", str(tmp_path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]) as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.terminate()


if __name__ == "__main__":
    apart = server_of(Path(sys.argv[1]))
    apart.fault = lambda name, start: 503 if start and (apart.root / "failing").exists() else None
    apart.refused = lambda name: (apart.root / f"{name}.refused").exists()
    print(apart.server_port, flush=True)
    apart.serve_forever()
