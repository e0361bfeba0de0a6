"""Logistic regression by Newton's method over Flower's SecAgg+, with its default clipping and 22 bits.

Each client gives its mean gradient and half of its mean Hessian. The server's workflow and the clients' mod
are Flower's own. Their messages go as Flower's protobufs over pipes to forked clients, with no SuperLink,
no polling and no TLS, so the time and the bytes are less than a deployment's.
"""

import json
import multiprocessing
import sys
import time
from types import SimpleNamespace

import numpy as np
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.supercore.task_identity import TaskIdentity

ROUNDS = 6  # as many as exact sums need from 0


class NewtonClient(NumPyClient):
    def __init__(self, table: np.ndarray) -> None:
        self.design = np.column_stack((np.ones(len(table)), table[:, :-1]))
        self.target = table[:, -1]

    def fit(self, parameters: list[np.ndarray], config: dict) -> tuple[list[np.ndarray], int, dict]:
        chances = (1 + np.tanh(self.design @ parameters[0] / 2)) / 2
        rows, scaled = len(chances), self.design * np.sqrt(chances * (1 - chances))[:, None]
        hessian = scaled.T @ scaled / rows
        return (
            [(chances - self.target) @ self.design / rows, hessian[np.tril_indices(len(hessian))]],
            rows,
            {},
        )


class Newton(FedAvg):
    def __init__(self, size: int, clients: int) -> None:
        self.model = np.zeros(size)
        start = ndarrays_to_parameters([self.model])
        super().__init__(min_available_clients=clients, fraction_evaluate=0.0, initial_parameters=start)

    def aggregate_fit(self, server_round, results, failures):
        gradient, triangle = parameters_to_ndarrays(super().aggregate_fit(server_round, results, failures)[0])
        lower = np.zeros((len(gradient),) * 2)
        lower[np.tril_indices(len(gradient))] = triangle
        self.model = self.model - np.linalg.solve(lower + np.tril(lower, -1).T, gradient)
        return ndarrays_to_parameters([self.model]), {}


def make_context(node: int) -> Context:
    return Context(run_id=1, node_id=node, node_config={}, state=RecordDict(), run_config={})


def serve(node: int, table: np.ndarray, pipe) -> None:
    TaskIdentity.node_id = node
    client, context = NewtonClient(table).to_client(), make_context(node)
    app = ClientApp(client_fn=lambda context: client, mods=[secaggplus_mod])
    while True:
        reply = app(message_from_proto(Message.FromString(pipe.recv_bytes())), context)
        pipe.send_bytes(message_to_proto(reply).SerializeToString())


class PipeGrid:
    run = SimpleNamespace(run_id=1)

    def __init__(self, tables: list[np.ndarray]) -> None:
        self.pipes, self.bytes, forking = {}, 0, multiprocessing.get_context("fork")
        for node, table in enumerate(tables, 2):
            self.pipes[node], far_end = forking.Pipe()
            forking.Process(target=serve, args=(node, table, far_end), daemon=True).start()

    def get_node_ids(self) -> list[int]:
        return list(self.pipes)

    def send_and_receive(self, messages, *, timeout=None):
        pipes = []
        for message in messages:
            pipes.append(self.pipes[message.metadata.dst_node_id])
            pipes[-1].send_bytes(data := message_to_proto(message).SerializeToString())
            self.bytes += len(data)
        replies = [pipe.recv_bytes() for pipe in pipes]
        self.bytes += sum(map(len, replies))
        return [message_from_proto(Message.FromString(reply)) for reply in replies]


def main() -> None:
    TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1  # a SuperLink would assign these
    tables = [np.load(path) for path in sys.argv[1:]]
    grid, strategy = PipeGrid(tables), Newton(tables[0].shape[1], len(tables))
    secure = SecAggPlusWorkflow(len(tables), len(tables) - 1, max_weight=max(map(len, tables)))
    began = time.monotonic()
    DefaultWorkflow(fit_workflow=secure)(grid, LegacyContext(make_context(1), ServerConfig(ROUNDS), strategy))
    print(
        json.dumps(
            {"seconds": time.monotonic() - began, "bytes": grid.bytes, "model": strategy.model.tolist()}
        )
    )


if __name__ == "__main__":
    main()
