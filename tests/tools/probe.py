"""Sends one request over and over to the server of a data folder, and prints how long the answers took."""

import argparse
import http.client
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

LONGEST_RUN_SECONDS = 900


def send(arguments: argparse.Namespace, stop: threading.Event) -> list[float]:
    connection = http.client.HTTPConnection((arguments.data / "address").read_text(), timeout=60)
    headers = {"Authorization": f"Bearer {(arguments.data / 'admin-token').read_text()}"}
    times: list[float] = []
    deadline = time.monotonic() + LONGEST_RUN_SECONDS
    while len(times) != arguments.count and not stop.is_set() and time.monotonic() < deadline:
        body = arguments.body.replace("KEY", str(random.randint(1, arguments.keys)))
        start = time.monotonic()
        connection.request("POST", arguments.path, body, headers)
        response = connection.getresponse()
        reply = response.read()
        if response.status != http.client.OK:
            raise RuntimeError(reply)
        times.append(time.monotonic() - start)
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("path")
    parser.add_argument("body", help="KEY in it becomes a random number from 1 to --keys")
    parser.add_argument("--clients", type=int, default=1)
    parser.add_argument("--keys", type=int, default=1)
    parser.add_argument("--count", type=int, help="for each client; without it, until SIGINT")
    arguments = parser.parse_args()
    stop = threading.Event()
    signal.signal(signal.SIGINT, lambda *_: stop.set())
    start = time.monotonic()
    with ThreadPoolExecutor(arguments.clients) as pool:
        clients = [pool.submit(send, arguments, stop) for _ in range(arguments.clients)]
        times = sorted(one for client in clients for one in client.result())
    p50, p99, longest = (1000 * times[(len(times) - 1) * percent // 100] for percent in (50, 99, 100))
    rate = len(times) / (time.monotonic() - start)
    print(f"{len(times)} requests, {rate:.0f} a second, p50 {p50:.2f} ms, p99 {p99:.2f} ms, longest {longest:.0f} ms")


if __name__ == "__main__":
    main()
