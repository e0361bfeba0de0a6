"""Feeds damaged files and flag values to every reader.

    python -m benchmarks.fuzz_files --seconds 600 [--reader NAME ...]
    python -m benchmarks.fuzz_files --replay READER SEED

A reader may raise InputError. Any other exception is a finding, and so is a warning, a call that hangs,
or a table that is accepted with a value that is not finite.
"""

import argparse
import faulthandler
import functools
import gzip
import io
import json
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.fuzz import HANG, hang, mutate_bytes
from daeron.churn.models import plan_churn
from daeron.cli.parser import parse
from daeron.cli.study_file import read_study
from daeron.report.lines import read_log
from daeron.results.predict import predict_file
from daeron.text.graphs import read_topology
from daeron.text.read_flags import name_list
from daeron_node.data.options import ReadOptions
from daeron_node.data.text import source
from daeron_node.errors import InputError
from daeron_node.model.constraints import parse_constraint
from daeron_node.model.design import as_design
from daeron_node.protocol.schema import feature_count
from daeron_node.records.model import Model, model_to_json, read_model
from daeron_node.runtime.addresses import parse_address
from daeron_node.runtime.security import read_secret
from daeron_node.shards.load import load_shard

STORED = Path(__file__).parents[1] / "tests/formats"
NAMES = [f"node-{number}" for number in range(4)]
WORDS = [
    *'",;|\t \n\r#:=.-+e0\0[]{}\\', '""', "\r\n", "\n\n", "\ufeff", "é", "\u2028", "\x85", "\x1c", "٣", "²",
    "NA", "nan", "inf", "-inf", "1e999", "1e-999", "1e100", "-1", "0", "9" * 20, "9" * 5000, "1,234",
    "$5", "(5)", "5%", "2024-01-31", "Total", "Source: x", "sep=;", "true", "null", "[]", "{}", "qid:3", "x0",
    "1.234,5", "y", "x" * 5000,
]  # fmt: skip
OPTIONS = {
    "target": ["y", "x0", "g"],
    "target_kind": ["label", "classes", "count", "positive", "none"],
    "columns": [("a",), ("x1", "x3"), ("g", "a")],
    "drop": [("g",), ("x1",)],
    "text": [("a",), ("x1",)],
    "format": ["csv", "libsvm"],
    "encoding": ["utf-16", "latin-1"],
    "sep": [";", "space", "tab", "."],
    "decimal": [".", ","],
    "header": ["yes", "no"],
    "skip": [1, 3, 100],
    "names": [("a", "g", "w", "y"), ("a", "a", "", "y")],
    "missing": [("0",), ("a", "1")],
    "index_base": ["0", "1"],
    "weights": ["w", "x2"],
    "offset": ["a", "x1"],
    "exposure": ["w", "x2"],
    "every_column": [True],
}


def mutate_words(data, chance):
    """Replaces, repeats or removes words and lines, which keeps a text nearly well-formed."""
    pieces = re.split(rb"(\W)", data) if chance.random() < 0.7 else data.splitlines(keepends=True) or [b""]
    for _ in range(chance.choice([1, 1, 2, 4])):
        at = chance.randrange(min(len(pieces), chance.choice([12, len(pieces)])))
        word = chance.choice(WORDS).encode()
        pieces[at] = chance.choice(
            [word, word, word + pieces[at], chance.choice(pieces), pieces[at] * 3, b""]
        )
    return b"".join(pieces)


def mutate_file(data, chance):
    if not data.startswith(b"PK") or chance.random() < 0.1:
        return chance.choice([mutate_bytes, mutate_words, mutate_words])(data, chance)
    # Inside the archive, or nothing would get past its checksums.
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
        chosen = chance.choice(archive.namelist())
        for name in archive.namelist():
            copy.writestr(
                name, mutate_file(archive.read(name), chance) if name == chosen else archive.read(name)
            )
    return out.getvalue()


def written(write, *args, **options):
    write(file := io.BytesIO(), *args, **options)
    return file.getvalue()


def frame():
    import pandas

    rows = np.arange(30)
    return pandas.DataFrame(
        {"a": rows * 1.25 - 3, "g": np.array(["u", "v w", "é"])[rows % 3], "w": rows % 4 + 1, "y": rows % 2}
    )


def delimited_files():
    table = frame()
    plain = table.to_csv(index=False)
    texts = [
        plain,
        "A title\n\n" + table.to_csv(sep=";", decimal=",") + "\nSource: us\n",
        table.to_csv(sep=" ", quoting=2, index_label=False),
        table.drop(columns="g").to_csv(sep="\t", header=False, index=False),
        plain.replace("v w", '"v,\nw"'),
    ]
    return [*map(str.encode, texts), plain.encode("utf-16"), gzip.compress(plain.encode(), mtime=0)]


def libsvm_files():
    rows = "".join(f"{row % 2} 1:{row}.5 2:3 {row + 3}:1e-2\n" for row in range(30))
    return [rows.encode(), b"# Column indices are zero-based\n+1 qid:1 0:1 5:2 # a\n-1\n-1 2:NA\n"]


def numpy_files():
    from scipy import sparse

    X, y = np.arange(1.0, 25).reshape(6, 4) % 5, np.arange(6) % 2
    matrices = (sparse.csr_array(X), sparse.csc_array(X), sparse.coo_array(X))
    return [
        written(np.save, X),
        written(np.save, np.array([(1.5, "u", 1), (3, "v", 0)], [("a", "f4"), ("g", "U1"), ("y", int)])),
        written(np.savez, X=X, y=y, columns=list("agwb")),
        written(np.savez, a=X[:, 0], g=np.array(list("uvuvuv")), y=y),
        *(written(sparse.save_npz, matrix) for matrix in matrices),
    ]


def arrow_files():
    table = frame().astype({"g": "category"})
    return [
        written(frame().to_parquet, compression=None),
        written(table.to_parquet, row_group_size=8),
        written(frame().to_feather, compression="uncompressed"),
        written(table.to_feather),
    ]


def read_table(path, chance):
    options = ReadOptions(**{key: chance.choice(OPTIONS[key]) for key in OPTIONS if chance.random() < 0.05})
    usual, source.BLOCK_BYTES = source.BLOCK_BYTES, chance.choice([64, 300, source.BLOCK_BYTES])
    try:
        shard = load_shard(path, options, lambda _: None, growing=chance.random() < 0.1)
        design, width = as_design(shard.features), feature_count(shard.schema)
        assert design.shape == (len(shard.target), width)
        for values in (design.times(np.ones(width)), shard.target, shard.weights, shard.offset):
            assert values is None or np.isfinite(values).all()
        model = Model("squared", shard.schema, 0.0, np.ones(width))
        predict_file(model, path, options, io.StringIO(), lambda _: None)
    finally:
        source.BLOCK_BYTES = usual


def read_a_model(path, _):
    model = read_model(path)
    json.dumps(model_to_json(model))
    predict_file(model, STORED / "1/rows.csv", ReadOptions(), io.StringIO(), lambda _: None)


def read_flag_value(path, chance):
    text = path.read_bytes().decode(errors="surrogateescape").replace("\0", "")  # as from a command line
    name_list(text)
    if text.startswith(("bernoulli", "poisson", "mass")):
        plan_churn(text, NAMES, 1.0, 0)
    elif text[:1].isalpha() and chance.random() < 0.7:
        parse_constraint(text)
    else:
        parse_address(text, "--join")


def stored(pattern):
    return lambda: [path.read_bytes()[:4000] for path in sorted(STORED.glob(pattern))]


def texts(*samples):
    return lambda: list(map(str.encode, samples))


# For each reader, what makes its valid samples and what reads one.
READERS = {
    "delimited": (delimited_files, read_table),
    "libsvm": (libsvm_files, read_table),
    "numpy": (numpy_files, read_table),
    "arrow": (arrow_files, read_table),
    "stata": (lambda: [written(frame().to_stata, version=it) for it in (114, 118)], read_table),
    "excel": (lambda: [written(frame().to_excel, engine="openpyxl")], read_table),
    "model": (stored("**/model.json"), read_a_model),
    "log": (stored("**/*.jsonl"), lambda path, _: read_log(path)),
    "graph": (
        texts("node-0 node-1\nnode-1 node-2 # a\n", 'sep=;\nFrom;To\n"node-0";"node-1"\nnode-1;node-2;\n'),
        lambda path, _: read_topology(str(path)),
    ),
    "trace": (
        texts("time,node,event\n0.5,node-1,kill\n1.5,node-1,join\n", "0,5;node-2;freeze\n2;node-2;thaw\n"),
        lambda path, _: plan_churn(str(path), NAMES, 10.0, 0),
    ),
    "job": (
        texts(
            'loss = "huber"\nl2 = 1e-3\ndrop = ["a"]\nintercept = false\n[run]\nnodes = 4\nfiles = ["a"]\n'
        ),
        lambda path, _: parse(["run", "--job", str(path)]),
    ),
    "study": (
        texts('seconds = 2\nseeds = [0, 1]\n[methods.a]\n[methods.b]\nmethod = "dgd"\nstep = [0.1, 0.3]\n'),
        lambda path, _: read_study(str(path)),
    ),
    "secret": (texts("ab" * 32 + "\n"), lambda path, _: read_secret(path)),
    "flags": (
        texts(
            "poisson:rate=2,stay=3,how=freeze", "bernoulli:p=0.1", "box:-1,2", "[::1]:7000-7010", 'a,"b,c"'
        ),
        read_flag_value,
    ),
}


@functools.cache
def samples_of(reader):
    return READERS[reader][0]()


def fuzz_once(reader, seed, folder):
    """Whether the damaged file was accepted."""
    chance, path = random.Random(seed), Path(folder, reader)
    path.write_bytes(mutate_file(chance.choice(samples_of(reader)), chance))
    try:
        with warnings.catch_warnings(action="error"):
            READERS[reader][1](path, chance)
    except InputError:
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600, help="shared evenly by the readers")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--reader", nargs="+", choices=READERS, default=list(READERS))
    parser.add_argument(
        "--replay", nargs=2, metavar=("READER", "SEED"), help="leaves the file in this folder"
    )
    args = parser.parse_args()
    if args.replay:
        return print("accepted" if fuzz_once(args.replay[0], int(args.replay[1]), ".") else "refused")
    faulthandler.enable()
    signal.signal(signal.SIGVTALRM, hang)
    findings = set()
    with tempfile.TemporaryDirectory() as folder:
        for reader in args.reader:
            counts, end = Counter(), time.monotonic() + args.seconds / len(args.reader)
            while time.monotonic() < end:
                seed, outcome = args.seed + counts.total(), None
                signal.setitimer(signal.ITIMER_VIRTUAL, HANG)
                try:
                    outcome = fuzz_once(reader, seed, folder)
                except Exception as error:
                    frames = traceback.extract_tb(error.__traceback__)
                    last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                    if (place := f"{type(error).__name__} at {last.filename}:{last.lineno}") not in findings:
                        print(f"{reader} {seed}: {place}: {str(error)[:200]!r}", flush=True)
                    findings.add(place)
                counts[outcome] += 1
            print(f"{reader:10} {counts.total():10,} damaged inputs, {counts[True]:,} accepted", flush=True)
    print(f"{len(findings)} findings")
    return bool(findings)


if __name__ == "__main__":
    sys.exit(main())
