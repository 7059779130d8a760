"""Plays requests through the configuration that Istio generated for a waypoint, with the plugin on standard input.

The arguments are that configuration, Envoy and a build of `filters/bookinfo`. Each Service's own address is on loopback,
so Envoy listens there, in place of the tunnel that would lead to it.
"""

import json
import subprocess
import sys
import tempfile
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import yaml

xds = json.loads(Path(sys.argv[1]).read_text())
listener = next(listener for listener in xds["listeners"] if listener["name"] == "main_internal")
addresses = {}
for matcher in listener["filter_chain_matcher"]["matcher_tree"]["custom_match"]["typed_config"]["range_matchers"]:
    chain = matcher["on_match"]["matcher"]["matcher_tree"]["exact_match_map"]["map"]["9080"]["action"]["name"]
    addresses[chain.split("|")[-1].split(".")[0]] = matcher["ranges"][0]["address_prefix"]
assert all(address.startswith("127.") for address in addresses.values())


def send(target, calls, baggage=""):
    """A target is a Service, and after `as` the Host to send if that is another."""
    service, _, host = target.partition(" as ")
    connection = HTTPConnection(addresses[service], 9080, timeout=30)
    headers = {"host": f"{host or service}:9080", "x-calls": json.dumps(calls), "baggage": baggage}
    connection.request("GET", "/productpage", headers=headers)
    return connection.getresponse().status


class Application(BaseHTTPRequestHandler):
    def do_GET(self):
        for target, *calls in json.loads(self.headers["x-calls"]):
            send(target, calls, self.headers.get("baggage", ""))
        self.send_response(200)
        self.send_header("content-length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def address(ip, port):
    return {"address": {"socket_address": {"address": ip, "port_value": port}}}


def attached(http_filters, plugin):
    """The recorded plugin that targets the Gateway gives its place to this one. Istio's own extensions go."""
    assert plugin["targetRefs"] == [{"group": "gateway.networking.k8s.io", "kind": "Gateway", "name": "waypoint"}]
    assert (plugin["match"], plugin["phase"]) == ([{"mode": "SERVER"}], "STATS")
    recorded = next(extension for extension in xds["ecds"] if "outbound" in extension["name"])
    config = recorded["typed_config"]["config"]
    config["vm_config"]["code"] = {"local": {"filename": sys.argv[3]}}
    config["configuration"]["value"] = json.dumps(plugin["pluginConfig"])
    ours = {"name": recorded["name"], "typed_config": recorded["typed_config"]}
    kept = [ours if entry["name"] == ours["name"] else entry for entry in http_filters]
    return [entry for entry in kept if entry is ours or entry["name"].startswith("envoy.")]


def bootstrap(plugin, port):
    listener["filter_chains"] = [
        chain for chain in listener["filter_chains"] if chain["name"].startswith("inbound-vip|")
    ]
    for chain in listener["filter_chains"]:
        manager = chain["filters"][0]["typed_config"]
        manager["http_filters"] = attached(manager["http_filters"], plugin)
    first, *others = (address(ip, 9080) for ip in addresses.values())
    kept = {key: listener[key] for key in ("name", "filter_chains", "filter_chain_matcher", "traffic_direction")}
    clusters = [
        {
            "name": cluster["name"],
            "metadata": cluster["metadata"],
            "load_assignment": {
                "cluster_name": "c",
                "endpoints": [{"lb_endpoints": [{"endpoint": address("127.0.0.1", port)}]}],
            },
        }
        for cluster in xds["clusters"]
        if cluster["name"].startswith("inbound-vip|")
    ]
    listeners = [{**kept, **first, "additional_addresses": others}]
    return {"node": xds["bootstrap"]["node"], "static_resources": {"listeners": listeners, "clusters": clusters}}


server = ThreadingHTTPServer(("127.0.0.1", 0), Application)
Thread(target=server.serve_forever, daemon=True).start()
with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
    config = Path(folder, "envoy.json")
    config.write_text(json.dumps(bootstrap(yaml.safe_load(sys.stdin)["spec"], server.server_port)))
    envoy = subprocess.Popen([sys.argv[2], "-c", config, "--concurrency", "2", "--disable-hot-restart"], stderr=log)
    try:
        while "starting main dispatch loop" not in (text := Path(log.name).read_text()):
            assert envoy.poll() is None, text
            time.sleep(0.2)
        for target, calls, status in [
            ("productpage", [["details"], ["reviews", ["ratings"]]], 200),
            ("productpage", [["details as 10.1.2.3"], ["reviews"]], 200),
            ("productpage", [["reviews"], ["details"]], 403),
            ("productpage", [["details", ["ratings"]], ["reviews"]], 403),
            ("productpage", [["ratings as details"], ["reviews"]], 403),
            ("productpage as www.example.com", [["reviews"]], 403),
            ("ratings", [], 200),
        ]:
            statuses = {send(target, calls) for _ in range(20)}
            assert statuses == {status}, f"{target} {calls} gets {statuses}"
    finally:
        envoy.kill()
        envoy.wait()
print("the waypoint gives its verdicts")
