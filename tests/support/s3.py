"""An S3 server on loopback, with dummy credentials, whose requests a test can count and spoil."""

import os
import threading
from contextlib import contextmanager

import fsspec
import pytest
from werkzeug import Request, Response
from werkzeug.serving import WSGIRequestHandler, make_server

BUCKET = "site"


def environment(endpoint):
    """Everything that botocore would otherwise look for on this machine or the network."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


class Store:
    """`spoil(request, serve)` may give a response in place of the server's; `serve()` gives the server's."""

    def __init__(self):
        from moto.server import create_backend_app

        self.app, self.requests, self.spoil = create_backend_app("s3"), [], None

    def __call__(self, environ, start_response):
        request = Request(environ, shallow=True)
        self.requests.append(request.method)

        def serve():
            return Response.from_app(self.app, environ, buffered=True)

        return ((self.spoil and self.spoil(request, serve)) or self.app)(environ, start_response)


class _Quiet(WSGIRequestHandler):
    def log(self, *arguments):
        pass


@contextmanager
def s3_server():
    store = Store()
    server = make_server("127.0.0.1", 0, store, threaded=True, request_handler=_Quiet)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
            patch.delenv(name)
        for name, value in environment(f"http://127.0.0.1:{server.port}").items():
            patch.setenv(name, value)
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdirs(BUCKET, exist_ok=True)
        try:
            yield store
        finally:
            fsspec.get_filesystem_class("s3").clear_instance_cache()
            server.shutdown()
