"""Calls between services."""

import json

import stack
from case import MeshTest
from erp import CLERK

BILLING = "spiffe://cluster.local/ns/erp/sa/billing"
CLAIMED = {"X-Forwarded-Client-Cert": f"By=spiffe://cluster.local/ns/erp/sa/sales;URI={BILLING}"}


class Peers(MeshTest):
    def setUp(self) -> None:
        self.sales, self.billing, self.orders = self.erp.sales, self.erp.billing, self.erp.orders
        self.soon_gets("200", lambda: self.billing.calls("sales", "/health"))
        self.soon_gets("200", lambda: self.orders.calls("sales", "/health"))

    def test_a_job_needs_only_its_certificate_and_is_logged(self) -> None:
        reply = self.gets("200", self.billing.calls("sales", "/internal/unbilled/logged", {"X-User-Id": "forged"}))
        self.assertNotIn("x-user-id", reply.json())
        decision = json.loads(self.sales.proxy.until_logged("/internal/unbilled/logged").split(" ", 1)[1])
        self.assertEqual((decision["rule"], decision["peer"]), ("billing-job", BILLING))

    def test_every_later_connection_names_the_same_peer(self) -> None:
        # The second connection from a sidecar resumes the first one's TLS session.
        for _ in range(4):
            self.gets("200", self.billing.calls("sales", "/internal/unbilled", {"Connection": "close"}))

    def test_a_service_calls_for_a_user_and_neither_gets_in_alone(self) -> None:
        tokens = self.erp.sign_in(CLERK)
        # The user calls billing, whose application passes on the tokens that it got.
        got = self.soon_gets("200", lambda: self.billing.call("/api/billing", tokens)).json()
        passed_on = {name: got[name] for name in ("authorization", "x-erp-token")}
        reply = self.soon_gets("200", lambda: self.billing.calls("sales", "/internal/credit", passed_on))
        self.assertEqual(reply.json()["x-user-id"], CLERK)
        self.gets("401 identity_missing", self.billing.calls("sales", "/internal/credit", {"X-User-Id": CLERK}))
        self.gets("403 no_rule", self.orders.calls("sales", "/internal/credit", tokens))

    def test_plaintext_and_a_forged_client_cert_header_never_match(self) -> None:
        for headers in ({}, CLAIMED):
            self.gets("403 no_rule", self.sales.call("/internal/unbilled", headers))
            self.gets("403 no_rule", self.orders.calls("sales", "/internal/unbilled", headers))

    def test_the_issuers_internal_port_takes_only_the_protocol_from_listed_namespaces(self) -> None:
        issuer, status = "erp-issuer.erp.svc.cluster.local", "/internal/v1/changes"
        outsider = self.own(self.erp.workload("outsider", None, namespace="other"))
        outsider.proxy.until_istio_is_ready()
        # The issuer itself asks for the secret; its sidecar refuses with a bare 403.
        self.assertEqual(self.orders.calls(issuer, status, port=8082).status, 401)
        self.gets("403", self.orders.calls(issuer, "/admin/v1/revocations", port=8082))
        self.gets("403", outsider.calls(issuer, status, port=8082))
        self.assertRaises(ConnectionError, stack.call, "GET", f"http://{self.erp.issuer.pod.address}:8082{status}")
