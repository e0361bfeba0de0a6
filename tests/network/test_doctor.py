"""`daeron doctor` names each cause, with its address and a remedy."""

import re
import time

from tests.network.hosts import SUBNET
from tests.network.sites import SECRET, LanJob
from tests.network.together import side_by_side

OTHER_VERSION = (
    "import daeron_node.protocol.messages as m; m.PROTOCOL_VERSION += 1; from daeron.cli import main; main()"
)


def failures(job, host, **how):
    """Each failed check's subject, with its words and its remedy."""
    began = time.monotonic()
    done = job.doctor(host, **how)
    print(f"doctor took {time.monotonic() - began:.1f} s:\n{done.stdout}")
    found = dict(re.findall(r"^FAIL  (.+?): (.+\n +remedy: .+)", done.stdout, re.MULTILINE))
    assert done.returncode == (1 if found else 0), done.stdout + done.stderr
    assert ("all is well" in done.stdout) == (not found)
    return found


def assert_names(found, subject, *words):
    assert list(found) == [subject], found
    assert all(word in found[subject] for word in words), found


def no_coordinator(lan):
    job = LanJob(lan, "alpha beta")
    alpha, beta = job.hosts
    assert_names(failures(job, beta), "coordinator", "no coordinator at alpha:7000", "--bind 0.0.0.0:7000")
    assert_names(failures(job, beta, join="alhpa:7000"), "name", "alhpa is unknown")
    job.coordinator(bind="alpha:7000")
    alpha.wait_for_words("alpha is a loopback address on this machine")
    alpha.drop("tcp dport 7000")
    assert_names(failures(job, beta), "coordinator", "alpha:7000", "open TCP port 7000")


def a_wrong_or_missing_secret(lan):
    job = LanJob(lan, "alpha beta")
    alpha, beta = job.hosts
    job.coordinator()
    alpha.wait_for_words("listens")
    assert failures(job, beta) == {}
    beta.sh("daeron secret other.secret")
    assert_names(failures(job, beta, flags="--secret-file other.secret"), "secret", "alpha:7000", "is wrong")
    assert_names(failures(job, beta, flags=""), "secret", "alpha:7000", "needs a secret", "--secret-file")


def another_protocol_version(lan):
    job = LanJob(lan, "alpha beta")
    alpha, beta = job.hosts
    alpha.start(f"python3 -c '{OTHER_VERSION}' coordinator --bind 0.0.0.0:7000 {SECRET} --out fit")
    alpha.wait_for_words("listens")
    assert_names(failures(job, beta), "version", "alpha:7000 speaks protocol version", "the same daeron")
    assert job.node(beta).wait(60) == 2
    assert "protocol version" in beta.output


def a_blocked_node_port(lan):
    job = LanJob(lan, "alpha beta gamma delta")
    alpha, beta, gamma, delta = job.hosts
    job.coordinator()
    job.node(beta)
    job.assert_fits(beta)
    gamma.drop("tcp dport 7001")
    job.node(gamma, "--bind :7001")
    job.watch.shows(gamma="isolated")
    assert_names(failures(job, delta), "node gamma", f"{gamma.address}:7001", "port is blocked", "open TCP")
    gamma.open_firewall()
    job.assert_fits(beta, gamma)
    assert failures(job, delta) == failures(job, alpha, join="localhost:7000") == {}


def a_wrong_advertised_address(lan):
    job = LanJob(lan, "alpha beta gamma delta")
    _, beta, gamma, delta = job.hosts
    job.coordinator()
    job.node(beta, "--bind :7001")
    job.assert_fits(beta)
    wrong = {
        "nobody": f"{SUBNET}.99:7002",
        "closed": f"{delta.address}:7003",
        "taken": f"{beta.address}:7001",
    }
    for name, address in wrong.items():
        job.node(gamma, f"--name {name} --advertise {address}")
    job.watch.until(lambda status: len(status["nodes"]) == 4, "all four to join")
    found = failures(job, delta)
    assert set(found) == {f"node {name}" for name in wrong}
    for name, address in wrong.items():
        assert address in found[f"node {name}"]
        assert f"from {gamma.address}: most likely its advertised address is wrong" in found[f"node {name}"]


def a_machine_that_the_job_cannot_reach(lan):
    job = LanJob(lan, "alpha beta gamma")
    alpha, beta, gamma = job.hosts
    job.coordinator()
    alpha.wait_for_words("listens")
    for host in (alpha, gamma):
        host.drop("iif eth0 tcp flags == syn tcp dport != 7000-7010")
    assert_names(failures(job, gamma), "way back", f"can't reach this machine at {gamma.address}:", "--bind")
    job.node(beta)
    job.assert_fits(beta)
    assert_names(failures(job, alpha, join="localhost:7000"), "way back", "can't reach this machine")
    assert failures(job, gamma, flags=f"{SECRET} --bind :7001-7010") == {}


def a_node_from_before_the_job_spanned_machines(lan):
    job = LanJob(lan, "alpha beta")
    alpha, beta = job.hosts
    coordinator = job.coordinator(bind="127.0.0.1:7000")
    job.node(alpha, join="localhost:7000")
    job.assert_fits(alpha)
    coordinator.kill()
    coordinator.wait()
    job.coordinator()
    job.assert_fits(alpha)
    assert_names(failures(job, beta), "node alpha", f"{alpha.address}:", "loopback", "restart the node")


running, test_doctor_names = side_by_side(
    a_machine_that_the_job_cannot_reach,
    a_blocked_node_port,
    a_wrong_advertised_address,
    no_coordinator,
    a_wrong_or_missing_secret,
    another_protocol_version,
    a_node_from_before_the_job_spanned_machines,
    at_once=7,
)
