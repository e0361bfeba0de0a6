"""Cases that mostly wait, run side by side. Each is still its own test."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.network.hosts import Lan, need_namespaces


def side_by_side(*cases, at_once=6):
    """Takes functions of a Lan. Gives a fixture and a test, for the module to keep under any names."""

    def run(case, folder):
        lan = Lan(folder)
        try:
            case(lan)
        except AssertionError as error:
            for host in lan.hosts.values():
                error.add_note(f"--- {host.name} said:\n{host.output[-2000:]}")
            raise
        finally:
            lan.close()

    @pytest.fixture(scope="module", name="running")
    def running(request, tmp_path_factory):
        need_namespaces()
        selected = [item for item in request.session.items if getattr(item, "function", None) is test]
        chosen = [item.callspec.params["case"] for item in selected]
        with ThreadPoolExecutor(at_once) as pool:
            yield {case: pool.submit(run, case, tmp_path_factory.mktemp("lan")) for case in chosen}

    @pytest.mark.timeout(300)
    @pytest.mark.parametrize("case", cases, ids=lambda case: case.__name__)
    def test(case, running):
        running[case].result()

    return running, test
