import re
import socket

import pytest

import dsde
from dsde.web.review.app import build_app
from dsde.web.review.guard import MAX_BODY_BYTES
from dsde.web.review.site import Site
from tests.support.depot import address, rows, served


@pytest.fixture
def client(depot):
    with served(depot) as client:
        yield client


def test_every_route_needs_the_token(client, depot):
    paths = build_app(Site.open(depot, None, None, {})).openapi()["paths"]
    routes = [
        (method, re.sub("{.*?}", "gate", path)) for path, methods in paths.items() for method in methods
    ]
    assert ("post", "/api/cameras/gate/subjects/gate/verdict") in routes
    del client.headers["Authorization"]
    for method, path in [*routes, ("GET", "/"), ("GET", "/static/app.js")]:
        assert client.request(method, path).status_code == 401, path
    assert client.get("/", params={"token": "é" * 32}).status_code == 401

    cookie = client.get(client.link).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=Strict" in cookie
    assert client.get("/api/site").status_code == 200


def test_foreign_hosts_and_origins_are_refused(client):
    port, verdict = client.base_url.port, address(rows(client)[0], "/verdict")
    for headers in (
        {"Host": f"elsewhere.example:{port}"},
        {"Host": f"localhost.example:{port}"},
        {"Host": f"192.0.2.1:{port}"},
        {"Origin": "http://elsewhere.example"},
        {"Origin": f"http://127.0.0.1:{port + 1}"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
    ):
        assert client.post(verdict, json={"verdict": "confirmed"}, headers=headers).status_code == 403, (
            headers
        )
    assert rows(client, verdict="confirmed") == []
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.post(verdict, json={"verdict": "confirmed"}, headers=tunnel).status_code == 200


def test_a_proxy_s_name_can_be_allowed(depot):
    with served(depot, allow_host=["Review.example"]) as client:
        headers = {"Host": "review.example", "Origin": "https://review.example"}
        assert client.get("/api/site", headers=headers).status_code == 200
        for origin, status in (("http://review.example:8080", 200), ("http://review.example.org", 403)):
            assert client.get("/api/site", headers={"Origin": origin}).status_code == status


def test_no_path_leads_to_another_file(client):
    for path in (
        "/static/%2e%2e/app.py",
        "/static/..%2f..%2f..%2f__init__.py",
        "/api/cameras/..%2f..%2fdsde.toml/scene.jpg",
        "/api/cameras/gate/subjects/..%2frecordings.json/video",
        "/api/cameras/gate/subjects/t-0-999999999999-999999999999-0-0/video",
        "/docs",
    ):
        assert client.get(path).status_code == 404, path


def test_requests_are_bounded_and_checked(client):
    verdict = address(rows(client)[0], "/verdict")
    assert client.post(verdict, content=b" " * (MAX_BODY_BYTES + 1)).status_code == 413
    assert client.post(verdict, content=iter([b"{}"])).status_code == 411
    for said in ({"verdict": "maybe"}, {"verdict": "confirmed", "note": "x" * 4001}, {}, {"label": " "}):
        answer = client.post(verdict, json=said)
        assert answer.status_code in (400, 422) and answer.json()["error"]
    assert rows(client, verdict="confirmed") == []


def test_bad_starts_are_explained(depot, work, monkeypatch):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(dsde.InputError, match="cannot listen"),
    ):
        dsde.review(work, port=taken.getsockname()[1])
    with pytest.raises(dsde.InputError, match="no such workspace"):
        dsde.review(work / "mistyped")
    with pytest.raises(dsde.InputError, match="its runs are: default"):
        dsde.review(work, run="other")
    monkeypatch.setenv("DSDE_REVIEW_TOKEN", "short")
    with pytest.raises(dsde.InputError, match="DSDE_REVIEW_TOKEN"):
        dsde.review(depot)
