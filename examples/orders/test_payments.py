import json
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from unittest.mock import patch

from payments import Handler, Service


class PaymentsTest(unittest.TestCase):
    def setUp(self):
        self.enterContext(patch.object(Handler, "log_message"))
        self.service = self.enterContext(Service("token"))
        threading.Thread(target=self.service.serve_forever, args=[0.01]).start()
        self.addCleanup(self.service.shutdown)

    def request(self, method, path, body=None, headers=()):
        with closing(HTTPConnection(*self.service.server_address, timeout=10)) as connection:
            connection.request(method, path, body, dict(headers))
            response = connection.getresponse()
            return response.status, json.load(response)

    def post(self, path, body, key="", token="token"):
        return self.request(
            "POST", path, json.dumps(body), {"Authorization": f"Bearer {token}", "Idempotency-Key": key}
        )

    def charge(self, key, card="good", cents=250):
        return self.post("/charges", {"card": card, "cents": cents}, key)

    def charges(self):
        return self.request("GET", "/charges")[1]["charges"]

    def test_each_key_is_charged_once(self):
        with ThreadPoolExecutor(4) as pool:
            self.assertEqual(list(pool.map(self.charge, "aaaa")), [(200, {"id": "ch_1"})] * 4)
        self.assertEqual(self.charge("b"), (200, {"id": "ch_2"}))
        self.assertEqual(len(self.charges()), 2)

    def test_a_declined_card_is_not_charged(self):
        self.assertEqual(self.charge("a", card="declined")[0], 402)
        self.assertEqual(self.charges(), [])

    def test_repeats_leave_a_charge_refunded(self):
        for _ in range(2):
            self.assertEqual(self.charge("a"), (200, {"id": "ch_1"}))
            self.assertEqual(self.post("/refunds", {"key": "a"}), (200, {"refunded": "ch_1"}))
        self.charge("a")
        self.assertEqual(self.charges(), [{"id": "ch_1", "cents": 250, "refunded": True}])

    def test_a_charge_that_arrives_after_its_refund_is_refused(self):
        self.assertEqual(self.post("/refunds", {"key": "a"}), (200, {"refunded": None}))
        self.assertEqual(self.charge("a")[0], 410)
        self.assertEqual(self.charges(), [])

    def test_a_post_needs_the_token(self):
        self.assertEqual(self.post("/charges", {"card": "good", "cents": 1}, "a", token="wrong")[0], 401)
        self.assertEqual(self.request("POST", "/refunds", '{"key": "a"}')[0], 401)
        self.assertEqual(self.charge("a"), (200, {"id": "ch_1"}))

    def test_a_bad_request_is_refused(self):
        for cents in [0, -1, 1.5, "1", True]:
            self.assertEqual(self.charge("a", cents=cents)[0], 400)
        self.assertEqual(self.charge("")[0], 400)
        self.assertEqual(self.post("/refunds", [])[0], 400)
        self.assertEqual(self.request("POST", "/charges", "{")[0], 400)
        self.assertEqual(self.post("/other", {})[0], 404)
        self.assertEqual(self.charges(), [])
