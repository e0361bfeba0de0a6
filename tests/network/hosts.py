"""Machines for a test: network namespaces on a bridge of their own, from which no packet can leave."""

import contextlib
import functools
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import wait_until

SUBNET = "10.77.0"
_NAMESPACES = ["--net", "--mount", "--uts"]


def need_tools(*names):
    if missing := [name for name in names if not shutil.which(name)]:
        pytest.skip(f"needs {', '.join(missing)}, which .ci/tools installs")


@functools.cache
def _refusal():
    trial = (
        "ip link add one type veth peer name two && ip link add lan type bridge && mount -t tmpfs none /run"
    )
    done = subprocess.run(["unshare", *_NAMESPACES, "sh", "-c", trial], capture_output=True, text=True)
    return done.returncode and done.stderr.strip()


def need_namespaces():
    need_tools("unshare", "nsenter", "ip", "nft")
    if _refusal():
        pytest.skip(f"needs the right to make network namespaces, as root has: {_refusal()}")


class Host:
    """Has its own network, host name, /etc/hosts and working folder, and mounts that only it sees."""

    def __init__(self, name, folder, commands):
        self.name, self.folder = name, folder
        folder.mkdir()
        inherited = {
            key: value for key, value in os.environ.items() if not key.startswith(("DAERON_", "SLURM_"))
        }
        self.environment = inherited | {"PATH": f"{commands}:{os.environ['PATH']}"}
        self.started = []
        # `cat` holds the namespaces, and ends with this process at the latest.
        self.holder = subprocess.Popen(
            ["unshare", *_NAMESPACES, "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.holder.stdout.readline(), "unshare failed"
        self.namespace = os.readlink(f"/proc/{self.holder.pid}/ns/net")
        assert self.namespace != os.readlink("/proc/self/ns/net")
        files = {"hosts": "", "resolv.conf": "nameserver 127.0.0.1\n", "nsswitch.conf": "hosts: files dns\n"}
        for file, text in files.items():
            (folder / f".{file}").write_text(text)
        mounts = [f"mount --bind .{file} /etc/{file}" for file in files]
        self.sh("; ".join([*mounts, f"hostname {name}", "ip link set lo up"]))

    def _popen(self, command, environment, **streams):
        words = ["bash", "-ec", command] if isinstance(command, str) else list(map(str, command))
        entry = ["nsenter", "--target", str(self.holder.pid), *_NAMESPACES, "env", "-C", str(self.folder)]
        environment = self.environment | (environment or {})
        return subprocess.Popen(
            [*entry, *words], env=environment, stdin=subprocess.DEVNULL, text=True, **streams
        )

    def run(self, command, environment=None):
        """A line for the shell, or a list of words."""
        process = self._popen(command, environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        out, error = process.communicate(timeout=60)
        assert not ("Traceback" in error and "daeron" in error), error
        return subprocess.CompletedProcess(command, process.returncode, out, error)

    def sh(self, command, environment=None):
        done = self.run(command, environment)
        assert done.returncode == 0, f"{self.name}: {command}: {done.stdout}{done.stderr}"
        return done.stdout

    def start(self, command, environment=None):
        command = f"exec {command}" if isinstance(command, str) else command
        with open(self.folder / ".output", "a") as output:
            self.started.append(self._popen(command, environment, stdout=output, stderr=output))
        return self.started[-1]

    @property
    def output(self):
        return (self.folder / ".output").read_text() if self.started else ""

    def wait_for_words(self, words, seconds=60):
        wait_until(lambda: words in self.output, seconds, f"{self.name} to say {words!r}")

    def drop(self, match, hook="input"):
        """A firewall that drops the packets that nftables' `match` describes."""
        rules = f"table inet wall {{ chain {hook} {{ type filter hook {hook} priority 0; {match} drop; }}; }}"
        self.sh(["nft", rules])

    def open_firewall(self):
        self.sh("nft delete table inet wall")

    def move_to(self, number):
        self.address = f"{SUBNET}.{number}"
        self.sh(f"ip -4 address flush eth0; ip address add {self.address}/24 dev eth0")

    def pids(self):
        """Every process in this host's namespace, all of which descend from what the test started there."""
        found = []
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.readlink(entry / "ns" / "net") == self.namespace:
                    found.append(int(entry.name))
        return found

    def close(self):
        while pids := self.pids():
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            for process in (self.holder, *self.started):
                process.wait()
        self.holder.communicate()


class Watch:
    """The job's state, from one `daeron status --watch` on a host."""

    def __init__(self, host, flags, environment=None):
        self.path = host.folder / f".status-{len(host.started)}"
        self.path.touch()
        host.start(f"daeron status {flags} --json --watch > {self.path.name}", environment)

    def until(self, condition, what, seconds=60):
        """The first status from now on that meets the condition."""
        old = self.path.read_text().count("\n")

        def look():
            lines = self.path.read_text().split("\n")[old:-1]
            status = json.loads(lines[-1]) if lines else {}
            return status if "nodes" in status and condition(status) else None

        try:
            return wait_until(look, seconds, what)
        except AssertionError as error:
            raise AssertionError(f"{error}; the last was {self.path.read_text().splitlines()[-1:]}") from None

    def converged(self, names):
        def done(status):
            return status["converged"] and {n["name"] for n in status["nodes"] if n["in_model"]} == set(names)

        return self.until(done, f"a converged model of {sorted(names)}")

    def shows(self, **states):
        def done(status):
            return states.items() <= {node["name"]: node["state"] for node in status["nodes"]}.items()

        return {node["name"]: node for node in self.until(done, f"the states {states}")["nodes"]}


class Lan:
    def __init__(self, folder):
        self.folder, self.commands, self.hosts = folder, folder / "commands", {}
        self.commands.mkdir()
        self.add_command("daeron", f'exec {shlex.quote(sys.executable)} -m daeron "$@"')
        self.add_command("python3", f'exec {shlex.quote(sys.executable)} "$@"')
        self.switch = Host("switch", folder / "switch", self.commands)

    def add_command(self, name, script):
        (self.commands / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.commands / name).chmod(0o755)

    def add(self, *names):
        """Hosts at .1, .2 and so on, which know each other's names."""
        for name in names:
            host = self.hosts[name] = Host(name, self.folder / name, self.commands)
            host.address = f"{SUBNET}.{len(self.hosts)}"
            self.plug(host, "eth0", "lan", f"{host.address}/24")
        self.publish_names()
        return [self.hosts[name] for name in names]

    def plug(self, host, interface, bridge, address):
        port = f"p{list(self.hosts).index(host.name)}{interface}"
        self.switch.sh(
            f"ip link show {bridge} || ip link add {bridge} up type bridge; "
            f"ip link add {port} up master {bridge} type veth peer name {interface} netns {host.holder.pid}"
        )
        host.sh(f"ip address add {address} dev {interface}; ip link set {interface} up")

    def publish_names(self, *more):
        """As on Debian, a host's own name is a loopback address there."""
        for host in self.hosts.values():
            others = [f"{other.address} {other.name}" for other in self.hosts.values() if other is not host]
            lines = ["127.0.0.1 localhost", "::1 localhost", f"127.0.1.1 {host.name}", *others, *more]
            (host.folder / ".hosts").write_text("\n".join(lines) + "\n")

    def close(self):
        for host in (*self.hosts.values(), self.switch):
            host.close()
