"""Jobs across machines: the guide, cut links, partitions, and each kind of address."""

import json
import re
from pathlib import Path

from tests.network.hosts import SUBNET, Watch
from tests.network.sites import SECRET, LanJob, assert_optimal, write_site
from tests.network.together import side_by_side
from tests.support.processes import read_log

GUIDE = Path(__file__).parents[2] / "docs" / "lan.md"


def guide_steps():
    """Each block of commands in the guide, with the machines that its first line names."""
    blocks = re.findall(r"```sh\n# on (.*?)\n(.*?)```", GUIDE.read_text(), re.DOTALL)
    assert len(blocks) == GUIDE.read_text().count("```sh")
    return [(re.split(r", | and ", names), lines.splitlines()) for names, lines in blocks]


def follow(lan, step, only=None):
    names, lines = step
    for host in [only] if only else map(lan.hosts.get, names):
        for line in lines:
            said = (host.start if line.startswith(("daeron coordinator", "daeron node")) else host.sh)(line)
    return said


def the_guide_word_for_word_then_a_cut_link_and_a_new_address(lan):
    alpha, beta, gamma, delta = lan.add("alpha", "beta", "gamma", "delta")
    lan.add_command("scp", 'exec cp -p "$1" "../${2%:}/"')
    for number, host in enumerate((beta, gamma, delta), 1):
        write_site(host.folder / "data.csv", number)
    coordinator, nodes, look, end = guide_steps()
    follow(lan, coordinator)
    follow(lan, nodes)
    watch, everyone = Watch(alpha, f"--join alpha:7000 {SECRET}"), ["beta", "gamma", "delta"]
    assert_optimal(watch.converged(everyone)["model"], [1, 2, 3])
    assert re.search(r"^converged: .* 3 nodes", follow(lan, look), re.MULTILINE)

    gamma.sh("ip link set eth0 down")
    assert_optimal(watch.converged(["beta", "delta"])["model"], [1, 3])
    gamma.sh("ip link set eth0 up")
    assert_optimal(watch.converged(everyone)["model"], [1, 2, 3])

    delta.move_to(44)  # first, so that nobody hears its connections close
    delta.started[0].kill()
    assert_optimal(watch.converged(["beta", "gamma"])["model"], [1, 2])
    follow(lan, nodes, only=delta)
    status = watch.converged(everyone)
    assert_optimal(status["model"], [1, 2, 3])
    assert f"{SUBNET}.44" in {node["address"].partition(":")[0] for node in status["nodes"]}

    follow(lan, end)
    assert [p.wait(30) for p in (alpha.started[0], *beta.started, *gamma.started, delta.started[1])] == [
        0
    ] * 4
    assert_optimal(json.loads((alpha.folder / "fit" / "model.json").read_text()), [1, 2, 3])
    log = alpha.folder / "fit" / "coordinator.jsonl"
    assert {line["node"] for line in read_log(log, "loss")} == set(everyone)
    (page,) = (alpha.folder / "fit").glob("*.html")
    assert all(name in page.read_text() for name in everyone)


def partitioned_job(lan):
    job = LanJob(lan, "alpha a b c d")
    alpha, a, b, c, d = job.hosts
    coordinator = job.coordinator()
    for host in (a, b, c, d):
        job.node(host)
    job.assert_fits(a, b, c, d)

    def cut():
        for host in (c, d):
            others = f"{{ {alpha.address}, {a.address}, {b.address} }}"
            host.drop(f"ip saddr {others}")
            host.drop(f"ip daddr {others}", "output")
        job.wait_for_own_optimum(a, b)
        job.wait_for_own_optimum(c, d)

    def heal():
        c.open_firewall()
        d.open_firewall()
        job.wait_for_own_optimum(a, b, c, d)

    return job, coordinator, cut, heal


def a_partition_heals(lan):
    job, _, cut, heal = partitioned_job(lan)
    cut()
    job.assert_fits(*job.hosts[1:3])
    heal()
    job.assert_fits(*job.hosts[1:])


def a_partition_heals_while_the_coordinator_is_dead(lan):
    job, coordinator, cut, heal = partitioned_job(lan)
    coordinator.kill()
    cut()
    heal()
    job.coordinator()
    job.assert_fits(*job.hosts[1:])


def a_node_that_joined_through_localhost_is_reached_over_two_networks(lan):
    job = LanJob(lan, "alpha beta gamma")
    alpha, beta, gamma = job.hosts
    for number, host in enumerate(job.hosts, 1):
        lan.plug(host, "eth1", "second", f"10.78.0.{number}/24")
    job.coordinator()
    job.node(alpha, join="localhost:7000")
    job.node(beta)
    job.node(gamma, join="10.78.0.1:7000")
    assert job.assert_fits(alpha, beta, gamma)["gamma"]["address"].startswith("10.78.0.3:")
    for host, join in ((beta, alpha.address), (gamma, "10.78.0.1")):
        seen = json.loads(host.sh(f"daeron status --join {join}:7000 {SECRET} --json"))["nodes"][0]
        assert seen["address"].startswith(f"{join}:")
    refused = job.node(alpha, "--name hidden --bind 127.0.0.1", join="localhost:7000")
    assert refused.wait(60) == 2
    assert "could not reach this one at 127.0.0.1" in alpha.output


def peers_use_another_interface_than_the_coordinator_does(lan):
    job = LanJob(lan, "alpha beta gamma")
    _, beta, gamma = job.hosts
    job.coordinator()
    for host, other, number in ((beta, gamma, 2), (gamma, beta, 3)):
        lan.plug(host, "eth1", "fast", f"10.78.0.{number}/24")
        host.drop(f"ip saddr {other.address}")
        job.node(host, f"--bind 10.78.0.{number}:7001-7010")
    assert job.assert_fits(beta, gamma)["beta"]["address"] == "10.78.0.2:7001"


def a_node_behind_a_mapped_port_is_reached(lan):
    job = LanJob(lan, "alpha beta outer inner")
    _, beta, outer, inner = job.hosts
    inner.sh("ip link delete eth0")
    lan.plug(outer, "eth1", "private", "10.79.0.1/24")
    lan.plug(inner, "eth1", "private", "10.79.0.2/24")
    inner.sh(f"ip route add {SUBNET}.0/24 via 10.79.0.1")
    outer.sh("echo 1 > /proc/sys/net/ipv4/ip_forward")
    mapping = """table ip nat {
        chain in { type nat hook prerouting priority -100; iif eth0 tcp dport 17001 dnat to 10.79.0.2:7001; }
        chain out { type nat hook postrouting priority 100; oif eth0 masquerade; }
    }"""
    outer.sh(["nft", mapping])
    job.coordinator()
    job.node(beta)
    job.assert_fits(beta)
    flags = f"--bind :7001 --advertise {outer.address}:17001"
    inner.sh(f"daeron doctor --join {job.join} {SECRET} {flags}")
    job.node(inner, flags)
    job.assert_fits(beta, inner)
    assert "the node that holds" in inner.sh(f"daeron doctor --join {job.join} {SECRET} {flags}")


def names_are_followed_to_new_addresses(lan):
    job = LanJob(lan, "alpha beta gamma")
    alpha, beta, gamma = job.hosts
    job.coordinator()
    job.node(beta, "--advertise beta:7001")
    job.node(gamma, "--advertise gamma:7001")
    job.assert_fits(beta, gamma)
    alpha.move_to(41)
    gamma.move_to(43)
    job.watch.shows(beta="hung", gamma="hung")
    job.wait_for_own_optimum(beta)
    lan.publish_names()
    assert job.assert_fits(beta, gamma)["gamma"]["address"] == "gamma:7001"


def a_silent_name_server_holds_nothing_up(lan):
    job = LanJob(lan, "alpha beta gamma")
    _, beta, gamma = job.hosts
    coordinator = job.coordinator()
    nodes = [job.node(host) for host in (beta, gamma)]
    job.assert_fits(beta, gamma)
    for host in (beta, gamma):
        host.drop("udp dport 53")
        (host.folder / ".hosts").write_text("")
    coordinator.kill()
    for host in (beta, gamma):
        host.wait_for_words("the coordinator is silent")
    job.coordinator()
    job.assert_fits(beta, gamma)
    assert [node.poll() for node in nodes] == [None, None]
    assert not any(
        read_log(host.folder / "fit" / "logs" / f"{host.name}.jsonl", "removed") for host in job.hosts
    )


def ipv6_by_number_by_name_and_beside_the_coordinator(lan):
    job = LanJob(lan, "alpha beta gamma")
    alpha, beta, gamma = job.hosts
    for number, host in enumerate(job.hosts, 1):
        host.sh(f"ip -4 address flush eth0; ip address add fd77::{number}/64 dev eth0 nodad")
    lan.publish_names("fd77::1 alpha", "fd77::3 gamma")  # after IPv4 addresses, which now lead nowhere
    job.coordinator(bind="[::]:7000")
    job.node(alpha, join="127.0.0.1:7000")
    job.node(beta, join="[fd77::1]:7000")
    job.node(gamma, "--advertise gamma")
    assert job.assert_fits(alpha, beta, gamma)["beta"]["address"].startswith("[fd77::2]:")
    done = job.doctor(beta)
    assert done.returncode == 0, done.stdout


def blocked_node_joins_first(lan, flags):
    job = LanJob(lan, "alpha blocked beta gamma")
    _, blocked, beta, gamma = job.hosts
    blocked.drop("tcp dport 7001")
    job.coordinator(flags)
    job.node(blocked, "--bind :7001")
    job.watch.shows(blocked="live")
    job.node(beta)
    job.node(gamma)
    if flags:

        def exact_for_two(status):
            model = status["model"]
            return model and model["gap_proven"] and model["members"] == ["beta", "gamma"]

        status = job.watch.until(exact_for_two, "an exact model of two")
        assert not (status["converged"] or status["model"]["converged"])
    else:
        job.assert_fits(beta, gamma)
    assert f"{blocked.address}:7001" in job.watch.shows(blocked="isolated")["blocked"]["trouble"]
    lines = read_log(blocked.folder / "fit" / "logs" / "blocked.jsonl", "isolated")
    assert f"{blocked.address}:7001" in lines[-1]["detail"]
    job.watch.until(lambda status: "isolated" in status["model"]["refused"].get("blocked", ""), "its name")
    blocked.open_firewall()
    job.assert_fits(blocked, beta, gamma)
    job.watch.until(lambda status: not status["model"]["refused"], "a model that lacks nobody")


def a_blocked_node_that_began_alone_is_left_out_and_says_so(lan):
    blocked_node_joins_first(lan, "")


def a_blocked_node_that_founds_the_group_is_left_out_and_says_so(lan):
    blocked_node_joins_first(lan, "--min-nodes 3")


def a_ring_with_no_other_links_outlives_its_leader(lan):
    job = LanJob(lan, "alpha a b c d e f")
    ring = job.hosts[1:]
    for at, host in enumerate(ring):
        host.drop(f"ip saddr {{ {', '.join(ring[(at + hop) % 6].address for hop in (2, 3, 4))} }}")
    job.coordinator("--topology ring --min-nodes 6")
    processes = {host.name: job.node(host) for host in ring}
    (leader,) = (name for name, node in job.assert_fits(*ring).items() if node["role"] == "leader")
    processes[leader].kill()
    job.assert_fits(*(host for host in ring if host.name != leader))


running, test_on_a_lan = side_by_side(
    the_guide_word_for_word_then_a_cut_link_and_a_new_address,
    a_blocked_node_that_began_alone_is_left_out_and_says_so,
    a_blocked_node_that_founds_the_group_is_left_out_and_says_so,
    a_ring_with_no_other_links_outlives_its_leader,
    a_partition_heals,
    a_partition_heals_while_the_coordinator_is_dead,
    names_are_followed_to_new_addresses,
    a_silent_name_server_holds_nothing_up,
    ipv6_by_number_by_name_and_beside_the_coordinator,
    a_node_that_joined_through_localhost_is_reached_over_two_networks,
    peers_use_another_interface_than_the_coordinator_does,
    a_node_behind_a_mapped_port_is_reached,
)
