import base64
import email
import socket
import threading
import time

import pytest
import time_machine

import dsde
from dsde.settings.site import CameraSettings
from dsde.site.scan.delivery import Message, deliver, enqueue
from dsde.site.scan.state import ScanState
from dsde.store.workspace import Workspace


class Outbox:
    def __init__(self, folder, **settings):
        self.workspace, self.state = Workspace(folder), ScanState()
        self.camera = CameraSettings.parse({"footage": ".", "workspace": ".", **settings})

    def send(self, *ids):
        messages = [Message({"id": each}, "north: unsafe", f"act {each}") for each in ids]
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


def test_mqtt_gets_the_message(tmp_path):
    heard = bytearray()

    def broker():
        with server.accept()[0] as client:
            client.recv(1024)
            client.sendall(b"\x20\x02\x00\x00")  # the connection is accepted
            while b"act a" not in heard and (data := client.recv(1024)):
                heard.extend(data)

    with socket.create_server(("127.0.0.1", 0)) as server:
        (thread := threading.Thread(target=broker, daemon=True)).start()
        outbox = Outbox(tmp_path, notify=f"mqtt://127.0.0.1:{server.getsockname()[1]}/site/north")
        assert outbox.send("a") == {"announced": 1}
        thread.join(30)
    assert b"site/north" in heard
    assert b"act a" in heard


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
