"""The pieces of an Envoy bootstrap."""

from collections.abc import Sequence

from report import Json
from stack import HOST


def typed(message: str, **fields: object) -> Json:
    return {"@type": f"type.googleapis.com/{message}", **fields}


def http_filter(name: str, message: str, **fields: object) -> Json:
    return {"name": name, "typed_config": typed(f"envoy.extensions.filters.http.{message}", **fields)}


def address(port: int) -> Json:
    return {"socket_address": {"address": HOST, "port_value": port}}


def forward(cluster: str, prefix: str = "/") -> Json:
    return {"match": {"prefix": prefix}, "route": {"cluster": cluster}}


def forward_streams(prefix: str) -> Json:
    return {"match": {"prefix": prefix}, "route": {"cluster": "streams", "timeout": "0s"}}


def answer(prefix: str, body: str = "", status: int = 200) -> Json:
    content = {"body": {"inline_string": body}} if body else {}
    return {"match": {"prefix": prefix}, "direct_response": {"status": status, **content}}


def listener(name: str, port: int, routes: Sequence[Json], filters: Sequence[Json] = ()) -> Json:
    manager = typed(
        "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=name,
        route_config={"virtual_hosts": [{"name": name, "domains": ["*"], "routes": routes}]},
        http_filters=[*filters, http_filter("router", "router.v3.Router")],
    )
    return {
        "name": name,
        "stat_prefix": name,
        "address": address(port),
        # The kernel alone could give one worker every connection.
        "connection_balance_config": {"exact_balance": {}},
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
    }


def cluster(name: str, *ports: int) -> Json:
    endpoints = [{"lb_endpoints": [{"endpoint": {"address": address(port)}} for port in ports]}]
    return {"name": name, "connect_timeout": "1s", "load_assignment": {"cluster_name": name, "endpoints": endpoints}}


def stream_cluster(port: int, most_streams: int) -> Json:
    """HTTP/2, so that the streams do not need a socket each."""
    message = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    options = typed(message, explicit_http_config={"http2_protocol_options": {"max_concurrent_streams": 100}})
    return {
        **cluster("streams", port),
        "typed_extension_protocol_options": {message: options},
        "circuit_breakers": {"thresholds": [{"max_requests": most_streams, "max_pending_requests": most_streams}]},
    }
