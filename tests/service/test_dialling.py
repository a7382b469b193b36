"""What a client says while it waits for the service."""

import pytest
import zmq

from streamkf.service.clients.dialling import Route, dial


def test_a_service_that_starts_late_is_not_called_a_misfit(context, tmp_path_factory):
    endpoint, output, said = f"ipc://{tmp_path_factory.mktemp('d')}/out", context.socket(zmq.PUB), []

    def start_the_service(text):
        if not said:
            output.bind(endpoint)
        said.append(text)

    with output, dial(context, Route(endpoint), ["sub", "pull"], timeout=60, say=start_the_service) as sock:
        assert (sock.type, said) == (zmq.SUB, [f"waiting for the service at {endpoint}"])


def test_the_wrong_socket_is_called_a_misfit(context):
    def give_up(text):
        if "does not fit" in text:
            raise InterruptedError

    wrong = context.socket(zmq.PULL)
    port = wrong.bind_to_random_port("tcp://127.0.0.1")
    with wrong, pytest.raises(InterruptedError):
        dial(context, Route(f"tcp://127.0.0.1:{port}"), ["sub", "pull"], timeout=60, say=give_up)
