"""What the files in deploy/ would run, read from them by the real tools where there is one."""

import json
import re
import shlex
import shutil
from pathlib import Path

import yaml

from daeron_node.runtime.security import write_secret

DEPLOY = Path(__file__).parents[2] / "deploy"


def copy_of(name, host, secret):
    """The folder as a user would have it, with a secret in the place that its guide names."""
    folder = shutil.copytree(DEPLOY / name, host.folder / "deploy" / name)
    (folder / secret).parent.mkdir(exist_ok=True)
    (folder / secret).unlink(missing_ok=True)
    write_secret(folder / secret)
    return folder


def mount(host, mounts):
    """Puts files and folders at the given paths, for this host alone. Each has whether it is read-only."""
    steps = [f"mount -t tmpfs none {top}" for top in ("/run", "/srv", "/var/lib")]
    for target, (source, read_only) in mounts.items():
        assert target.startswith(("/run/", "/srv/", "/var/lib/")), target
        if not source.exists():
            source.mkdir(parents=True)
        steps.append(f"mkdir -p {target}" if source.is_dir() else f"install -D /dev/null {target}")
        steps.append(f"mount --bind {'-r' * read_only} {shlex.quote(str(source))} {target}")
    host.sh("; ".join(steps))


def dockerfile(instruction):
    """The last stage's value for an instruction."""
    return re.findall(rf"^{instruction} (.*)", (DEPLOY / "docker" / "Dockerfile").read_text(), re.MULTILINE)[
        -1
    ]


def in_image(arguments):
    return [*json.loads(dockerfile("ENTRYPOINT")), *arguments]


def read_unit(name, host_name):
    """The [Service] section with its specifiers filled in, and the environment that it sets."""
    text = (DEPLOY / "systemd" / f"{name}.service").read_text()
    for specifier, value in {
        "%d": f"/run/credentials/{name}.service",
        "%S": "/var/lib",
        "%H": host_name,
    }.items():
        text = text.replace(specifier, value)
    assert "%" not in text
    pairs = re.findall(r"^(\w+)=(.*)", text, re.MULTILINE)
    unit = dict(pairs)
    lines = [value for key, value in pairs if key == "Environment"]
    lines += (DEPLOY / "systemd" / Path(unit["EnvironmentFile"]).name).read_text().splitlines()
    return unit, dict(line.split("=", 1) for line in lines if not line.startswith("#"))


def kubernetes_objects(text):
    return {(found["kind"], found["metadata"]["name"]): found for found in yaml.safe_load_all(text)}


def pod_environment(container, pod_name):
    downward = {"metadata.name": pod_name}
    return {
        entry["name"]: entry["value"]
        if "value" in entry
        else downward[entry["valueFrom"]["fieldRef"]["fieldPath"]]
        for entry in container["env"]
    }
