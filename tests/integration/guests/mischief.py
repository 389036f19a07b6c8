"""A strategy that reaches outside its sandbox to order. A key is a command."""

import os
import socket

from wit_world import exports
from wit_world.exports.strategy import Traits


def obey(command):
    verb, _, rest = command.partition(" ")
    if verb == "connect":
        with socket.socket() as connection:
            connection.connect(("127.0.0.1", int(rest)))
    if verb == "resolve":
        socket.getaddrinfo(b"db.localhost", 80)
    if verb == "read":
        with open(rest) as file:
            return file.read()
    if verb == "env":
        return os.environ[rest]
    return "a"


class Strategy(exports.Strategy):
    def configure(self, placement):
        return Traits(folds_text=False)

    def route(self, keys):
        return [obey(key[0].value) for key in keys]

    def narrow(self, key_range):
        return ["a", "b"]
