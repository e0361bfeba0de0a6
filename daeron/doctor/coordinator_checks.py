"""The name, the port, the secret and the version of the coordinator. Each needs the one before."""

from collections.abc import Iterator
from importlib.metadata import version

from daeron.doctor.finding import Finding
from daeron.doctor.knocking import OPEN, REFUSED, UNKNOWN, Knocks
from daeron.remote.client import Client, NoAnswer
from daeron_node.errors import InputError
from daeron_node.protocol.messages import PROTOCOL_VERSION, Hello, Job
from daeron_node.runtime.addresses import WILDCARDS, is_loopback, numeric, resolve

_PATIENCE = 4.0


def check_coordinator(client: Client) -> Iterator[Finding]:
    """Ends at the first failure."""
    address = client.address
    if (proxy := client.coordinator.dialer.proxy) is not None:
        if (outcome := Knocks([proxy]).outcome(proxy)) != OPEN:
            yield Finding("proxy", f"{proxy} {outcome}", "start the proxy, or correct --socks")
            return
        yield Finding("proxy", f"{proxy} {OPEN}")
        yield from _check_handshake(client)
        return
    outcome = Knocks([address]).outcome(address)
    if outcome == UNKNOWN:
        yield Finding(
            "name",
            f"the name {address.host} is unknown on this machine",
            f"check the spelling, or give --join the coordinator's IP address, as in IP:{address.port}",
        )
        return
    named = not numeric(address.host)
    yield Finding("name", f"{address.host} is {', '.join(resolve(address.host)) if named else 'numeric'}")
    if outcome != OPEN:
        yield Finding("coordinator", f"no coordinator at {address}: it {outcome}", _to_open(client, outcome))
        return
    yield from _check_handshake(client)


def _to_open(client: Client, outcome: str) -> str:
    host, port = client.address.host, client.address.port
    if host in WILDCARDS or is_loopback(host):
        return f"{host} is this machine: start daeron coordinator here on port {port}, or correct --join"
    if outcome == REFUSED:
        everywhere = f"'[::]:{port}'" if ":" in resolve(host)[0] else f"0.0.0.0:{port}"
        return (
            f"start it on {host} with daeron coordinator --bind {everywhere}; "
            f"if it runs, check its --bind, and that no firewall rejects TCP port {port}"
        )
    return (
        f"check that {host} is the right machine and is up, and open TCP port {port} in its firewall; "
        "if this site's connections must go through a proxy, pass --socks HOST:PORT"
    )


def _silence(client: Client) -> Finding:
    address, coordinator = client.address, client.coordinator
    if coordinator.hangs_up:
        words = (
            f"{address} accepts a connection and closes it, as a port forwarder does with nothing behind it"
        )
        remedy = "start the coordinator, and check where the port is forwarded to"
    elif coordinator.dialer.proxy is not None:
        words = f"no coordinator answers at {address} through the proxy"
        if trouble := coordinator.dialer.proxy_trouble(coordinator.target):
            words += f", which {trouble}"
        remedy = (
            "check that the coordinator runs, and that the proxy is SOCKS5, needs no password and allows it"
        )
    else:
        words = f"{address} accepts a connection and then says nothing"
        remedy = "check that the port is the coordinator's, and restart the coordinator if it hangs"
    return Finding("coordinator", words, remedy)


def _check_handshake(client: Client) -> Iterator[Finding]:
    address, coordinator, security = client.address, client.coordinator, client.security
    try:
        client.ask(Hello(), Job, _PATIENCE)
    except NoAnswer:
        yield _silence(client)
        return
    except InputError:
        if coordinator.other_version is None:
            yield Finding("coordinator", f"{address} {OPEN}")
            cause = "the secret is wrong, or the coordinator has none" if security.named else ""
            cause = cause or "it needs a secret other than this user's own"
            yield Finding(
                "secret",
                f"{address} fails the handshake: most likely {cause}",
                "copy the coordinator's secret file here and pass it with --secret-file, or pass none if it "
                "has none; if that is so already, another program holds the port",
            )
            return
    yield Finding("coordinator", f"{address} answers")
    yield Finding("secret", f"the coordinator {'has the same' if security.enabled else 'asks for none'}")
    if coordinator.other_version is not None:
        yield Finding(
            "version",
            f"the coordinator at {address} speaks {coordinator.other_version}",
            f"install the same daeron on every machine; this one has {version('daeron')}",
        )
    else:
        yield Finding("version", f"both speak protocol version {PROTOCOL_VERSION}")
