"""Test hosts: network namespaces on one bridge, with no route to anywhere else.

A process holds each namespace and ends with the test's, so nothing is left on the machine.
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.processes import finished, running


class Host:
    def __init__(self, held, folder, name):
        self.name, self._held, self._folder, self._logs = name, held, folder, 0
        self.environment = {}
        holder = ["unshare", "--net", "--uts", "--mount", "sh", "-c", "echo; exec cat"]
        self._holder = held.enter_context(
            subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        if not self._holder.stdout.readline():
            pytest.skip("needs the right to make network namespaces")
        self.pid = self._holder.pid
        self.shell(f"hostname {name}; ip link set lo up; mount --bind {folder}/hosts /etc/hosts")

    def _inside(self, command):
        return ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", "--wd=.", *command]

    def _options(self, environment):
        self._logs += 1
        return self._folder / f"{self.name}-{self._logs}.log", {**self.environment, **environment}

    def shell(self, line):
        subprocess.run(self._inside(["sh", "-ec", line]), check=True)

    def start(self, command, **environment):
        """The process, which is killed when the network ends."""
        log, environment = self._options(environment)
        return self._held.enter_context(running(self._inside(command), log, environment=environment))

    def run(self, command, **environment):
        """The exit code and the output."""
        log, environment = self._options(environment)
        return finished(self._inside(command), log, environment=environment)

    def cut_off(self):
        """Its packets vanish: no peer is told."""
        self.switch.shell(f"ip link set {self.name} nomaster")


@contextmanager
def network(folder, names):
    """A Host for each name. They know each other by name, and keep their logs in `folder`."""
    if sys.platform != "linux" or os.geteuid() or not all(map(shutil.which, ["ip", "nsenter", "unshare"])):
        pytest.skip("needs root on Linux, with iproute2 and util-linux")
    addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
    lines = ["127.0.0.1 localhost", *(f"{address} {name}" for name, address in addresses.items())]
    (folder / "hosts").write_text("\n".join(lines) + "\n")
    with ExitStack() as held:
        switch = Host(held, folder, "switch")
        switch.shell("ip link add lan type bridge; ip link set lan up")
        hosts = {name: Host(held, folder, name) for name in names}
        for name, host in hosts.items():
            host.switch, host.address = switch, addresses[name]
            host.environment["no_proxy"] = host.environment["NO_PROXY"] = "*"
            switch.shell(f"ip link add {name} master lan up type veth peer name eth0 netns {host.pid}")
            host.shell(f"ip address add {host.address}/24 dev eth0; ip link set eth0 up")
        yield hosts
