"""Handles one order with the stock OpenTelemetry SDK, under `opentelemetry-instrument`. Its arguments are the paths to call."""

import sys
from threading import Thread

import requests
from flask import Flask, request
from werkzeug.serving import make_server

app = Flask(__name__)


@app.route("/<path>")
def handle(path):
    for call in sys.argv[1:] if path == "order" else []:
        requests.get(request.host_url + call, timeout=60)
    return ""


server = make_server("127.0.0.1", 0, app, threaded=True)
Thread(target=server.serve_forever, daemon=True).start()
app.test_client().get("/order", base_url=f"http://127.0.0.1:{server.server_port}").close()
