import base64
import email
import logging
import re
import socket
import string
import threading
import time
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest
import time_machine

import dsde
from dsde.settings.site import CameraSettings
from dsde.site.scan import delivery
from dsde.site.scan.delivery import deliver, enqueue
from dsde.site.scan.destinations import Message
from dsde.site.scan.state import ScanState
from dsde.site.scan.status import send_test_alerts
from dsde.store.workspace import Workspace
from tests.support.sites import write_site


class Outbox:
    def __init__(self, folder, **settings):
        self.workspace, self.state = Workspace(folder), ScanState()
        self.configure(**settings)

    def configure(self, **settings):
        self.camera = CameraSettings.parse({"footage": ".", "workspace": ".", **settings})

    def send(self, *ids, picture=None):
        messages = [Message({"id": each}, "north: unsafe", f"act {each}", picture=picture) for each in ids]
        enqueue(self.workspace, self.camera, self.state, messages)
        return deliver(self.workspace, self.camera, self.state)


def ids(receiver):
    return "".join(message["id"] for message in receiver.messages)


@pytest.mark.parametrize("status", [400, 500])
def test_refused_messages_block_no_later_one_and_are_given_up_in_the_end(tmp_path, receiver, status):
    outbox = Outbox(tmp_path, webhook=receiver.url)
    receiver.status = lambda message: status if message["id"] == "x" else 200
    assert "4 to announce" in outbox.send(*"xxxxab")["webhook_error"]
    for each in "cdef":
        outbox.send(each)
    assert ("".join(sorted(ids(receiver))), outbox.state.undelivered) == ("abcdef", 0)


def test_nothing_is_given_up_or_reordered_while_the_receiver_refuses_all(tmp_path, receiver):
    outbox, receiver.status = Outbox(tmp_path, webhook=receiver.url), 500
    for each in "abcdefgh":
        outbox.send(each)
    receiver.status = 200
    assert outbox.send() == {"announced": 8}
    assert ids(receiver) == "abcdefgh"


def test_retry_after_is_obeyed(tmp_path, receiver):
    outbox, answers = Outbox(tmp_path, webhook=receiver.url), iter([429, 200, 429, 200])
    receiver.status, receiver.headers = lambda message: next(answers), {"Retry-After": "0"}
    assert outbox.send("a") == {"announced": 1}
    receiver.headers = {"Retry-After": "600"}
    assert "answered 429" in outbox.send("b")["webhook_error"]
    assert "pause" in outbox.send()["webhook_error"]
    with time_machine.travel(time.time() + 601):
        assert outbox.send() == {"announced": 1}
    assert (ids(receiver), len(receiver.requests)) == ("ab", 4)


def test_a_dead_destination_neither_holds_up_nor_repeats_another(tmp_path, receiver, caplog):
    outbox = Outbox(tmp_path, webhook=receiver.url, notify=receiver.url.replace("http", "json"))
    receiver.status = lambda message: 200 if "id" in message else 404
    error = outbox.send("a")["webhook_error"]
    assert "notify address 1 (JSON)" in error
    assert "s3cret" not in error + caplog.text
    receiver.status = 200
    outbox.send()
    assert [each.get("id") or each["message"] for each in receiver.messages] == ["a", "act a"]


@contextmanager
def mqtt_broker(return_code):
    """Answers after 30 ms, as over a real network. Gives its address and the messages that it took."""
    heard = []

    def serve(client):
        with suppress(OSError, IndexError), client, client.makefile("rb") as stream:
            while True:
                kind, packet = stream.read(1)[0], stream.read(stream.read(1)[0])
                if kind >> 4 == 1:
                    time.sleep(0.03)
                    client.sendall(bytes([0x20, 2, 0, return_code]))
                    if return_code:
                        return
                elif kind >> 4 == 3:
                    topic, rest = packet[2 : 2 + packet[1]], packet[2 + packet[1] :]
                    client.sendall(b"\x40\x02" + rest[:2])
                    heard.append((topic, rest[2:]))

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=(server.accept()[0],), daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield f"mqtt://me:s3cret@127.0.0.1:{server.getsockname()[1]}/site/north", heard


def test_mqtt_gets_each_message_once(tmp_path):
    with mqtt_broker(0) as (address, heard):
        assert Outbox(tmp_path, notify=address).send("a", "b") == {"announced": 2}
    assert [(topic, text[-5:]) for topic, text in heard] == [
        (b"site/north", b"act a"),
        (b"site/north", b"act b"),
    ]
    assert not [each for each in threading.enumerate() if "paho" in each.name]


def test_a_refused_mqtt_login_is_no_delivery_and_is_named(tmp_path):
    with mqtt_broker(4) as (address, _):
        found = Outbox(tmp_path, notify=f"{address}?rto=2").send(*"abcde")
    assert found["announced"] == 0
    assert "refused the connection: Bad user name or password; 5 to announce" in found["webhook_error"]


def as_service(receiver, path=""):
    return receiver.url.replace("http", "json") + path


def texts(receiver):
    return "".join(message["message"][-1] for message in receiver.messages)


@pytest.mark.parametrize("status", [429, 403])
def test_every_alert_gets_through_a_limit_on_bursts(tmp_path, receiver, monkeypatch, status):
    room = [4]

    def limited(message):
        room[0] -= 1
        return 200 if room[0] >= 0 else status

    def refill(seconds=0):
        room[0] = 4

    monkeypatch.setattr(delivery, "time", SimpleNamespace(time=time.time, sleep=refill))
    outbox, receiver.status = Outbox(tmp_path, notify=as_service(receiver)), limited
    assert outbox.send(*string.ascii_letters[:40])["announced"] == (40 if status == 429 else 4)
    for _ in range(9):
        refill()
        outbox.send()
    assert (texts(receiver), outbox.state.undelivered) == (string.ascii_letters[:40], 0)


def test_a_service_that_refuses_pictures_gets_each_text_once_and_fails_the_test(tmp_path, receiver, caplog):
    receiver.status = lambda message: 413 if message["attachments"] else 200
    outbox = Outbox(tmp_path / "work", notify=as_service(receiver))
    assert outbox.send("a", "b", picture=base64.b64encode(b"JPEG").decode()) == {"announced": 2}
    assert (texts(receiver), len(receiver.requests), outbox.state.undelivered) == ("ab", 3, 0)
    assert "answered 413 to a picture" in caplog.text
    site = write_site(tmp_path, notify=as_service(receiver))
    assert "set notify_pictures = false" in send_test_alerts(site, None)["north"]["notify-1"]


def test_the_cause_is_given_without_the_address(tmp_path, receiver, caplog):
    caplog.set_level(logging.DEBUG, "dsde")
    outbox, receiver.status = Outbox(tmp_path, notify=as_service(receiver)), 401
    errors = [outbox.send("a")["webhook_error"]]
    receiver.shutdown()
    receiver.server_close()
    errors.append(outbox.send()["webhook_error"])
    assert "(JSON) answered 401" in errors[0]
    assert "cannot be reached (the connection was refused)" in errors[1]
    assert not re.search(r"s3cret|127\.0", f"{errors} {caplog.text}")


class TestOutboxesGoByAddress:
    @pytest.fixture
    def outbox(self, tmp_path, receiver):
        """The first of two addresses has taken a message, and the second was down."""
        outbox = Outbox(tmp_path, notify=[as_service(receiver, "/1"), as_service(receiver, "/2")])
        receiver.status = lambda message: 200 if receiver.requests[-1][0].endswith("/1") else 503
        outbox.send("a")
        receiver.status, receiver.requests = 200, []
        return outbox

    @pytest.mark.parametrize(
        ("changes", "sent_to"),
        [
            (["2"], "2"),
            (["21"], "2"),
            (["1"], ""),
            (["13"], "3"),
            (["1", "12"], "2"),
            (["", "21"], "2"),
            (["321"], "2"),
        ],
    )
    def test_what_waits_follows_its_address_or_its_correction(self, outbox, receiver, changes, sent_to):
        for addresses in changes:
            outbox.configure(notify=[as_service(receiver, f"/{each}") for each in addresses])
            outbox.send()
        assert ("".join(path[-1] for path, _ in receiver.requests), outbox.state.undelivered) == (sent_to, 0)

    def test_a_removed_address_has_its_messages_kept_for_a_week(self, outbox, receiver):
        outbox.configure(notify=as_service(receiver, "/1"))
        outbox.send()
        assert outbox.workspace.sizes("scan/outbox")
        with time_machine.travel(time.time() + 8 * 86_400):
            outbox.send()
        assert (outbox.workspace.sizes("scan/outbox"), outbox.state.removed) == ({}, {})

    def test_format_2_named_them_by_place(self, outbox, receiver, tmp_path):
        (tmp_path / "scan/outbox" / outbox.state.destinations[1]).rename(tmp_path / "scan/outbox/notify-2")
        outbox.state.destinations = []
        outbox.send()
        assert [path[-1] for path, _ in receiver.requests] == ["2"]


def test_an_unknown_service_is_refused_without_quoting_it(tmp_path):
    with pytest.raises(dsde.InputError, match="notify: address 1 is not one Apprise URL") as error:
        Outbox(tmp_path, notify="pigeon://s3cret")
    assert "s3cret" not in str(error.value)


def test_mail_carries_the_picture(tmp_path):
    lines = []

    def mail_server():
        with server.accept()[0] as client, client.makefile("rwb", buffering=0) as stream:
            stream.write(b"220 here\r\n")
            for command in stream:
                if command.upper().startswith(b"DATA"):
                    stream.write(b"354 go on\r\n")
                    lines.extend(iter(stream.readline, b".\r\n"))
                stream.write(b"250 ok\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=mail_server, daemon=True).start()
        port = server.getsockname()[1]
        outbox = Outbox(tmp_path, notify=f"mailto://127.0.0.1:{port}?from=a@site.test&to=b@site.test")
        message = Message(
            {"id": "a"}, "north: unsafe", "a <b>fall</b>", picture=base64.b64encode(b"JPEG").decode()
        )
        enqueue(outbox.workspace, outbox.camera, outbox.state, [message])
        assert outbox.send() == {"announced": 1}
    _, text, picture = email.message_from_bytes(b"".join(lines)).walk()
    assert (text.get_content_type(), text.get_payload(decode=True)) == ("text/plain", b"a <b>fall</b>")
    assert (picture.get_content_type(), picture.get_payload(decode=True)) == ("image/jpeg", b"JPEG")
