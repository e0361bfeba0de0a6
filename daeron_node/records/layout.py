"""Where things are in an output folder. A node's name has been validated before it gets here."""

from pathlib import Path


def model_file(out: Path) -> Path:
    return out / "model.json"


def models_folder(out: Path) -> Path:
    return out / "models"


def models_lock(out: Path) -> Path:
    return out / "state" / "models.lock"


def node_log(out: Path, name: str) -> Path:
    return out / "logs" / f"{name}.jsonl"


def coordinator_log(out: Path) -> Path:
    return out / "coordinator.jsonl"


def analyst_log(out: Path) -> Path:
    """Beside the result of a consortium."""
    return out / "asked.jsonl"


def node_checkpoint(out: Path, name: str) -> Path:
    return out / "state" / "nodes" / f"{name}.ckpt"


def coordinator_checkpoint(out: Path) -> Path:
    return out / "state" / "coordinator.ckpt"


def cut_links(out: Path) -> Path:
    """Where a local cluster tells its nodes which links a trace has cut."""
    return out / "state" / "cut-links.txt"


def summaries_folder(out: Path) -> Path:
    return out / "state" / "summaries"


def lock_of(checkpoint: Path) -> Path:
    return checkpoint.with_suffix(".lock")
