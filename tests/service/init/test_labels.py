"""Recognising a status, a cohort and a health check by a label's values."""

import pytest

from rollout_worker.metrics.sources.prometheus.discovery.cohorts import CohortLabel, cohort_label
from rollout_worker.metrics.sources.prometheus.discovery.narrowing import is_probe
from rollout_worker.metrics.status_labels import status_labels
from rollout_worker.promql import join_matchers


@pytest.mark.parametrize(
    ("labels", "errors"),
    [
        ({"area_code": ["212"], "status": ["200"]}, 'status=~"5.."'),
        ({"status": ["200"], "outcome": ["SUCCESS"], "exception": ["none"]}, 'status=~"5.."'),
        ({"status": ["200 OK"]}, 'status=~"5...*"'),
        ({"result": ["HTTP_200"]}, 'result=~"HTTP_5.."'),
        ({"class": ["http_2xx"]}, 'class="http_5xx"'),
        ({"status_class": ["5"]}, 'status_class="5"'),
        ({"rpc_grpc_status_code": ["0"]}, 'rpc_grpc_status_code=~"2|4|12|13|14|15"'),
        ({"result": ["ok", "error", "timeout"]}, 'result!="ok"'),
        ({"result": ["ok", "not_found"]}, 'result!~"ok|not_found"'),
        ({"outcome": ["SUCCESS"]}, 'outcome!="SUCCESS"'),
        ({"result": ["served", "failed"]}, 'result!="served"'),
        ({"type": ["success", "error"]}, 'type!="success"'),
        ({"error": ["false"]}, 'error="true"'),
        ({"ok": ["True"]}, 'ok="False"'),
        ({"success": ["1"]}, 'success="0"'),
        ({"exception": ["none"]}, 'exception!~"|none"'),
        ({"level": ["info", "error"], "port": ["443"], "state": ["default"]}, None),
    ],
)
def test_the_status_label_and_its_failures(labels, errors):
    found = status_labels(labels)
    assert (join_matchers([found[0].errors]) if found else None) == errors


@pytest.mark.parametrize(
    ("labels", "found"),
    [
        ({"checkout_v2": ["off", "excluded"]}, ("checkout_v2", "on", "off")),
        ({"checkoutV2": ["0"]}, ("checkoutV2", "1", "0")),
        ({"ff_checkout_v2": ["canary", "control"]}, ("ff_checkout_v2", "canary", "control")),
        ({"flag": ["checkout-v2"], "variant": ["false"]}, ("variant", "true", "false")),
        ({"flag": ["checkout-v2", "other"], "cohort": ["off"]}, None),
        ({"checkout_v2": ["off", "blue", "green"]}, None),
        ({"checkout_v2_eu": ["on", "off"], "cohort": ["on", "off"]}, None),
    ],
)
def test_the_cohort_label(labels, found):
    assert cohort_label("checkout-v2", labels) == (found and CohortLabel(*found))


@pytest.mark.parametrize(
    "route",
    [
        "/metrics",
        "/-/healthy",
        "/api/v1/health",
        "/health/ready",
        "/actuator/health/**",
        "GET /readyz",
        "/up",
    ],
)
def test_a_probe_is_left_out(route):
    assert is_probe(route)


@pytest.mark.parametrize(
    "route",
    [
        "/",
        "/api/metrics",
        "/api/live",
        "/patients/{id}/health",
        "/health-records",
        "/status",
        "/sign-up",
        "/health/{id}",
    ],
)
def test_a_route_of_the_product_is_kept(route):
    assert not is_probe(route)
