"""What common libraries and proxies export, with the other metrics that stand beside their requests."""

from dataclasses import dataclass, replace

from tests.service.init.made_up import GO, PROBES, Export, Load, status

OTEL = tuple(sorted((*GO, 0.075, 0.75, 7.5)))
ENVOY = (0.5, 1, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10000, 30000, 60000, 300000, 3600000)
LINKERD = tuple(step * 10**power for power in range(5) for step in range(1, 6))
MICROMETER = (0.001, 0.089478485, 0.178956969, 0.223696211, 0.268435456, 0.447392426, 0.536870911, 1.0, 30.0)
SPANS = (2, 4, 6, 8, 10, 50, 100, 200, 400, 800, 1000, 1400, 2000, 5000, 10000, 15000)
BYTES = (256, 1024, 4096)
#: Calls to other services, which go on failing and being slow whatever this one does.
OUTGOING = Load(rate=200, failing=0.3, median=2)
GO_RUNTIME = Export("promhttp_metric_handler_requests_total", **status("code"), load=PROBES)


@dataclass(frozen=True)
class Stack:
    exports: list
    #: The selectors that init should write, with * where the match goes.
    requests: str
    errors: str
    histogram: str | None
    #: The label that names the service.
    service: str = "job"


def served(counter, histogram, bounds, outcome, per_second=1, *, probe=None, also=None, **labels):
    """A counter and a histogram. `probe` and `also` are the labels of health checks and of other traffic."""
    own = [Export(counter, **outcome, labels=labels)] if counter else []
    if histogram:
        own.append(Export(histogram, **({} if counter else outcome), labels=labels, bounds=bounds))
    own = [replace(each, per_second=per_second) for each in own]
    others = [(probe, PROBES), (also, OUTGOING)]
    return own + [
        replace(each, labels={**labels, **changed}, load=load)
        for changed, load in others
        if changed
        for each in own
    ]


_NGINX = "nginx_ingress_controller"
_SPRING = {
    "ok": {"status": "200", "outcome": "SUCCESS"},
    "failed": {"status": "500", "outcome": "SERVER_ERROR"},
}
_SPRING_OTHERS = [
    Export("http_client_requests_seconds", **_SPRING, bounds=(), load=OUTGOING),
    Export("spring_data_repository_invocations_seconds", **status("state", "SUCCESS", "ERROR"), bounds=()),
    Export("logback_events_total", **status("level", "info", "error")),
]
_GRPC_FAILED = 'grpc_code=~"Unknown|DeadlineExceeded|Unimplemented|Internal|Unavailable|DataLoss"'

STACKS = {
    "istio": Stack(
        [
            *served(
                "istio_requests_total",
                "istio_request_duration_milliseconds",
                ENVOY,
                status("response_code"),
                1000,
                also={"reporter": "source"},
                reporter="destination",
                source_workload="web",
            ),
            Export("istio_request_bytes", **status("response_code"), bounds=BYTES),
        ],
        'istio_requests_total{*,reporter="destination"}',
        'istio_requests_total{*,reporter="destination",response_code=~"5.."}',
        'istio_request_duration_milliseconds{*,reporter="destination"}',
        "destination_workload",
    ),
    "linkerd": Stack(
        served(
            "response_total",
            "response_latency_ms",
            LINKERD,
            status("classification", "success", "failure"),
            1000,
            also={"direction": "outbound"},
            probe={"target_port": "4191"},
            direction="inbound",
            target_port="8080",
        ),
        'response_total{*,direction="inbound",target_port!="4191"}',
        'response_total{*,direction="inbound",target_port!="4191",classification="failure"}',
        'response_latency_ms{*,direction="inbound",target_port!="4191"}',
        "deployment",
    ),
    "envoy": Stack(
        [
            *served(
                "envoy_cluster_upstream_rq",
                "envoy_cluster_upstream_rq_time",
                ENVOY,
                status("envoy_response_code"),
                1000,
            ),
            Export("envoy_cluster_upstream_rq_xx", **status("envoy_response_code_class", "2", "5")),
            Export("envoy_cluster_upstream_rq_total"),
            Export("envoy_cluster_external_upstream_rq", **status("envoy_response_code"), times=0.6),
            Export("envoy_cluster_retry_upstream_rq", **status("envoy_response_code"), times=0.01),
            Export("envoy_cluster_external_upstream_rq_time", bounds=ENVOY, per_second=1000, times=0.6),
            Export("envoy_cluster_upstream_cx_connect_ms", bounds=ENVOY, per_second=1000),
        ],
        "envoy_cluster_upstream_rq{*}",
        'envoy_cluster_upstream_rq{*,envoy_response_code=~"5.."}',
        "envoy_cluster_upstream_rq_time{*}",
        "envoy_cluster_name",
    ),
    "envoy-classes": Stack(
        served(
            "envoy_cluster_upstream_rq_xx",
            "envoy_cluster_upstream_rq_time",
            ENVOY,
            status("envoy_response_code_class", "2", "5"),
            1000,
        ),
        "envoy_cluster_upstream_rq_xx{*}",
        'envoy_cluster_upstream_rq_xx{*,envoy_response_code_class="5"}',
        "envoy_cluster_upstream_rq_time{*}",
        "envoy_cluster_name",
    ),
    "ingress-nginx": Stack(
        [
            Export(f"{_NGINX}_requests", **status("status")),
            *(
                Export(f"{_NGINX}_{part}_duration_seconds", **status("status"), bounds=GO)
                for part in ("connect", "header", "request", "response")
            ),
            Export(f"{_NGINX}_request_size", **status("status"), bounds=BYTES),
        ],
        f"{_NGINX}_requests{{*}}",
        f'{_NGINX}_requests{{*,status=~"5.."}}',
        f"{_NGINX}_request_duration_seconds{{*}}",
        "ingress",
    ),
    "traefik": Stack(
        [
            *served(
                "traefik_service_requests_total",
                "traefik_service_request_duration_seconds",
                (0.1, 0.3, 1.2, 5),
                status("code"),
            ),
            Export("traefik_service_requests_bytes_total", **status("code"), times=900),
        ],
        "traefik_service_requests_total{*}",
        'traefik_service_requests_total{*,code=~"5.."}',
        "traefik_service_request_duration_seconds{*}",
        "service",
    ),
    "caddy": Stack(
        [
            export
            for handler in ("subroute", "reverse_proxy")
            for export in (
                Export("caddy_http_requests_total", labels={"handler": handler}),
                Export("caddy_http_request_errors_total", labels={"handler": handler}, times=0.0001),
                *(
                    Export(
                        f"caddy_http_{part}_duration_seconds",
                        **status("code"),
                        labels={"handler": handler},
                        bounds=GO,
                    )
                    for part in ("request", "response")
                ),
            )
        ],
        'caddy_http_request_duration_seconds_count{*,handler="reverse_proxy"}',
        'caddy_http_request_duration_seconds_count{*,handler="reverse_proxy",code=~"5.."}',
        'caddy_http_request_duration_seconds{*,handler="reverse_proxy"}',
        "server",
    ),
    "spring": Stack(
        [
            *served(
                None,
                "http_server_requests_seconds",
                MICROMETER,
                _SPRING,
                uri="/cart",
                probe={"uri": "/actuator/prometheus"},
            ),
            *_SPRING_OTHERS,
        ],
        'http_server_requests_seconds_count{*,uri!="/actuator/prometheus"}',
        'http_server_requests_seconds_count{*,uri!="/actuator/prometheus",status=~"5.."}',
        'http_server_requests_seconds{*,uri!="/actuator/prometheus"}',
    ),
    "spring-default": Stack(
        [*served(None, "http_server_requests_seconds", (), _SPRING), *_SPRING_OTHERS],
        "http_server_requests_seconds_count{*}",
        'http_server_requests_seconds_count{*,status=~"5.."}',
        None,
    ),
    "grpc": Stack(
        [
            *served(
                "grpc_server_handled_total",
                "grpc_server_handling_seconds",
                GO,
                status("grpc_code", "OK", "Internal"),
                grpc_service="shop.Cart",
                probe={"grpc_service": "grpc.health.v1.Health"},
            ),
            Export("grpc_server_started_total"),
            GO_RUNTIME,
            Export("grpc_client_handled_total", **status("grpc_code", "OK", "Internal"), load=OUTGOING),
        ],
        'grpc_server_handled_total{*,grpc_service!="grpc.health.v1.Health"}',
        f'grpc_server_handled_total{{*,grpc_service!="grpc.health.v1.Health",{_GRPC_FAILED}}}',
        'grpc_server_handling_seconds{*,grpc_service!="grpc.health.v1.Health"}',
    ),
    "aspnet": Stack(
        [
            *served(
                None,
                "http_server_request_duration_seconds",
                OTEL,
                {
                    "ok": {"http_response_status_code": "200"},
                    "failed": {"http_response_status_code": "500", "error_type": "System.Exception"},
                },
            ),
            Export(
                "aspnetcore_routing_match_attempts_total",
                labels={"aspnetcore_routing_match_status": "success"},
            ),
            Export("kestrel_connection_duration_seconds", bounds=OTEL, times=0.1),
            Export(
                "http_client_request_duration_seconds",
                **status("http_response_status_code"),
                bounds=OTEL,
                load=OUTGOING,
            ),
        ],
        "http_server_request_duration_seconds_count{*}",
        'http_server_request_duration_seconds_count{*,http_response_status_code=~"5.."}',
        "http_server_request_duration_seconds{*}",
    ),
    "prometheus-net": Stack(
        served(
            "http_requests_received_total",
            "http_request_duration_seconds",
            tuple(0.001 * 2**power for power in range(16)),
            status("code"),
        ),
        "http_requests_received_total{*}",
        'http_requests_received_total{*,code=~"5.."}',
        "http_request_duration_seconds{*}",
    ),
    "express": Stack(
        served(
            None, "http_request_duration_seconds", (0.003, 0.03, 0.1, 0.3, 1.5, 10), status("status_code")
        ),
        "http_request_duration_seconds_count{*}",
        'http_request_duration_seconds_count{*,status_code=~"5.."}',
        "http_request_duration_seconds{*}",
    ),
    "rails": Stack(
        [
            *served(
                "rails_requests_total",
                "rails_request_duration_seconds",
                (*GO, 30, 60, 120, 300, 600),
                status("status"),
                controller="cart",
                probe={"controller": "rails/health"},
            ),
            *(
                Export(f"rails_{part}_runtime_seconds", **status("status"), bounds=GO)
                for part in ("db", "view")
            ),
        ],
        'rails_requests_total{*,controller!="rails/health"}',
        'rails_requests_total{*,controller!="rails/health",status=~"5.."}',
        'rails_request_duration_seconds{*,controller!="rails/health"}',
    ),
    **{
        name: Stack(
            served(
                f"{prefix}calls_total",
                f"{prefix}duration_milliseconds",
                SPANS,
                status("status_code", "STATUS_CODE_UNSET", "STATUS_CODE_ERROR"),
                1000,
                also={"span_kind": "SPAN_KIND_CLIENT"},
                span_kind="SPAN_KIND_SERVER",
            ),
            f'{prefix}calls_total{{*,span_kind="SPAN_KIND_SERVER"}}',
            f'{prefix}calls_total{{*,span_kind="SPAN_KIND_SERVER",status_code="STATUS_CODE_ERROR"}}',
            f'{prefix}duration_milliseconds{{*,span_kind="SPAN_KIND_SERVER"}}',
            "service_name",
        )
        for name, prefix in (("spanmetrics", "traces_span_metrics_"), ("spanmetrics-older", ""))
    },
    "native": Stack(
        [Export("web_request_duration_seconds", **status("code"), native=True), GO_RUNTIME],
        "web_request_duration_seconds{*}",
        'web_request_duration_seconds{*,code=~"5.."}',
        "web_request_duration_seconds{*}",
    ),
    # Look-alikes, under names that no library uses.
    "other-names": Stack(
        [
            *served(
                "acme_hits_total",
                "acme_took_millis",
                (50, 100, 300, 1000, 3000),
                status("rc"),
                1000,
                op="buy",
                probe={"op": "healthcheck"},
            ),
            Export("acme_db_queries_total", **status("result", "ok", "error"), times=5),
            Export("acme_db_query_seconds", bounds=GO),
            GO_RUNTIME,
        ],
        'acme_hits_total{*,op!="healthcheck"}',
        'acme_hits_total{*,op!="healthcheck",rc=~"5.."}',
        'acme_took_millis{*,op!="healthcheck"}',
        "svc",
    ),
    "no-unit": Stack(
        served(
            "edge_responses",
            "edge_latency",
            (1e3, 1e4, 1e5, 3e5, 1e6, 1e7),
            status("class", "2XX", "5XX"),
            1e6,
            also={"flow": "outgoing"},
            flow="incoming",
        ),
        'edge_responses{*,flow="incoming"}',
        'edge_responses{*,flow="incoming",class="5XX"}',
        'edge_latency{*,flow="incoming"}',
    ),
    "another-language": Stack(
        served("laden_anfragen_total", "laden_antwortzeit_seconds", GO, status("ergebnis")),
        "laden_anfragen_total{*}",
        'laden_anfragen_total{*,ergebnis=~"5.."}',
        "laden_antwortzeit_seconds{*}",
    ),
    "words": Stack(
        served("ledger_calls_total", "ledger_call_time_seconds", GO, status("outcome", "ok", "blew_up")),
        "ledger_calls_total{*}",
        'ledger_calls_total{*,outcome!="ok"}',
        "ledger_call_time_seconds{*}",
    ),
    "two-counters": Stack(
        [
            *served("till_requests_total", "till_request_latency_seconds", GO, {}),
            Export("till_request_errors_total", ok=None),
        ],
        "till_requests_total{*}",
        "till_request_errors_total{*}",
        "till_request_latency_seconds{*}",
    ),
}
