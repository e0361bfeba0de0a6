"""LAD with Flower: FedAvgM over gRPC, one local subgradient a round.

`start_server` and `start_client` are deprecated, but keep one process for each client throughout, where a
SuperNode polls for messages and hands each one to a separate ClientApp process.
"""

import argparse
import socket
import time

import numpy as np
from flwr.client import NumPyClient, start_client
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerConfig, start_server
from flwr.server.strategy import FedAvgM

from benchmarks.peers.forking import forked_workers
from benchmarks.peers.options import fit_parser
from benchmarks.peers.recording import TraceRecord, WorkerRecord

HOST = "127.0.0.1"
SERVER_WAIT_SECONDS = 120


class LadClient(NumPyClient):
    def __init__(self, features: np.ndarray, target: np.ndarray, record: WorkerRecord) -> None:
        self.features, self.target, self.record = features, target, record

    def fit(self, parameters: list[np.ndarray], config: dict) -> tuple[list[np.ndarray], int, dict]:
        (model,) = parameters
        signs = np.sign(self.features @ model[:-1] + model[-1] - self.target)
        gradient = np.append(signs @ self.features, signs.sum()) / len(signs)
        self.record.count_subgradient()
        if config["memory"]:
            self.record.measure_memory()
        return [model - config["step"] * gradient], len(signs), {}


def run_client(rank: int, options: argparse.Namespace) -> None:
    record = WorkerRecord(rank)
    client = LadClient(*record.load(options.shards[rank]), record)
    wait_for_server(options.port)
    start_client(server_address=f"{HOST}:{options.port}", client=client.to_client(), insecure=True)
    record.save(options.out)


def wait_for_server(port: int) -> None:
    """Spares an early client Flower's back-off between attempts to connect."""
    deadline = time.monotonic() + SERVER_WAIT_SECONDS
    while time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex((HOST, port)) == 0:
                return
        time.sleep(0.01)
    raise SystemExit(f"no server on port {port}")


def run_server(options: argparse.Namespace) -> None:
    trace = TraceRecord()
    clients = len(options.shards)
    strategy = FedAvgM(
        min_fit_clients=clients,
        min_available_clients=clients,
        fraction_evaluate=0.0,
        accept_failures=False,
        initial_parameters=ndarrays_to_parameters([np.zeros(options.features + 1)]),
        server_momentum=options.schedule.momentum,
        on_fit_config_fn=lambda round_number: {
            "step": options.schedule.step_at(round_number - 1),
            "memory": options.memory and round_number == options.rounds,
        },
        evaluate_fn=lambda round_number, parameters, _: trace.add(round_number, parameters[0]),
    )
    start_server(
        server_address=f"{HOST}:{options.port}", config=ServerConfig(options.rounds), strategy=strategy
    )
    trace.save(options.out)


def main() -> None:
    parser = fit_parser(__doc__)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--features", type=int, required=True)
    role = parser.add_mutually_exclusive_group()
    role.add_argument("--rank", type=int, help="be this one client")
    role.add_argument("--server", action="store_true", help="be the server; with neither, fork the clients")
    options = parser.parse_args()
    if options.rank is not None:
        run_client(options.rank, options)
    elif options.server:
        run_server(options)
    else:
        with forked_workers(run_client, len(options.shards), options):
            run_server(options)


if __name__ == "__main__":
    main()
