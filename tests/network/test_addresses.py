"""Addresses, ranks and doctor, as far as one machine's loopback shows them."""

import socket

import pytest

from daeron_node.errors import InputError
from daeron_node.runtime.addresses import (
    Address,
    choose_hosts,
    parse_address,
    parse_own_addresses,
    refuse_open_door,
    seen_from,
)
from daeron_node.runtime.ranks import find_rank
from tests.network.sites import write_site
from tests.support.processes import daeron, free_port

LOCAL = Address("127.0.0.1", 7000)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("host-1.lan:7000", Address("host-1.lan", 7000)),
        ("tcp://10.0.0.1:7000", Address("10.0.0.1", 7000)),
        ("[FD00:0::1]:7000", Address("fd00::1", 7000)),
        ("[::ffff:127.0.0.1]:1", Address("127.0.0.1", 1)),
        (":7001-7010", Address("", 7001, 7010)),
        ("7001", Address("", 7001)),
        ("", Address("")),
    ],
)
def test_addresses_are_read(text, address):
    assert parse_address(text, "--bind") == address


@pytest.mark.parametrize(
    "text", ["a", "7000", "a:0", "a:65536", "a:1-2", "fd00::1:7000", "[a]:1", "a b:1", "a;b:1"]
)
def test_join_needs_a_host_and_one_port(text):
    with pytest.raises(InputError, match="--join"):
        parse_address(text, "--join", needs_port=True)


@pytest.mark.parametrize("host", ["*", "0", "0.0", "0.0.0.0", "[::]", "[0::0]", "[::ffff:0.0.0.0]"])
def test_no_spelling_of_a_wildcard_passes_for_loopback_or_is_advertised(host):
    address = parse_address(f"{host}:7001", "--bind")
    with pytest.raises(InputError, match="--secret-file"):
        refuse_open_door(address, has_secret=False, insecure=False)
    assert choose_hosts(LOCAL, address.host, "", public=True)[1] == "@coordinator"
    with pytest.raises(InputError, match="could not reach"):
        choose_hosts(LOCAL, "", address.host, public=True)


@pytest.mark.parametrize("host", ["localhost", "127.0.0.2", "::1"])
def test_loopback_is_advertised_only_within_a_job_on_one_machine(host):
    assert choose_hosts(LOCAL, host, "", public=False) == (host, host)
    for flags in ((host, ""), ("", host)):
        with pytest.raises(InputError, match="could not reach"):
            choose_hosts(LOCAL, *flags, public=True)
    advertised = str(Address(host, 7001))
    assert seen_from(LOCAL, advertised) == Address(host, 7001)
    assert seen_from(Address("10.77.0.1", 7000), advertised) == Address("10.77.0.1", 7001)


def test_an_advertised_port_is_listened_on_unless_bind_names_another():
    assert parse_own_addresses("", "outer:17001")[0].port == 17001
    assert parse_own_addresses(":7001", "outer:17001")[0].port == 7001
    with pytest.raises(InputError, match="one port"):
        parse_own_addresses("", "outer:1-2")


def test_ranks(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_PROCID", "5")
    assert [find_rank(text, "out") for text in ("", "0", "daeron-node-12")] == [5, 0, 12]
    assert [find_rank("free", str(tmp_path)) for _ in range(3)] == [0, 1, 2]
    monkeypatch.delenv("SLURM_PROCID")
    (tmp_path / "file").touch()
    for text, out, cause in (
        ("", "out", "needs --rank"),
        ("-1", "out", "is not a number"),
        ("3f2a91", "out", "is not a number"),
        ("free", "out-{rank}", "share one --out"),
        ("free", str(tmp_path / "file"), "can't make the folder"),
    ):
        with pytest.raises(InputError, match=cause):
            find_rank(text, out)


def test_doctor_on_one_machine_passes_and_disturbs_nothing(job, tmp_path):
    job.coordinator()
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        taken.listen()
        port = taken.getsockname()[1]
        job.node("n{rank}", write_site(tmp_path / "a.csv", 1), "--rank", 7, "--bind", f"{port}-65535")
        before = job.converged(["n7"])
        assert int(before["nodes"][0]["address"].partition(":")[2]) > port
    done = daeron("doctor", "--join", job.join)
    assert done.returncode == 0 and "ok    node n7" in done.stdout, done.stdout
    assert job.status()["model"] == before["model"] and len(job.status()["nodes"]) == 1
    done = daeron("doctor", "--join", f"127.0.0.1:{free_port()}")
    assert done.returncode == 1 and "127.0.0.1 is this machine" in done.stdout
