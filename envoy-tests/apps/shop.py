"""An application with no code for SafePar or for tracing: it runs under `opentelemetry-instrument`.

`?calls=a,b/403;c` calls `a` and `b` together, then `c`. A path is the status to answer with. The file in $PROXY_FILE
has the address of the outbound sidecar.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import requests
from flask import Flask, request
from werkzeug.serving import make_server

app = Flask(__name__)


def call(target):
    with requests.Session() as session:
        session.trust_env = False
        proxies = {"http": Path(os.environ["PROXY_FILE"]).read_text()}
        return str(session.get(f"http://{target}", proxies=proxies, timeout=60).status_code)


@app.route("/")
@app.route("/<int:status>")
def handle(status=200):
    statuses = []
    with ThreadPoolExecutor(4) as pool:
        for step in filter(None, request.args.get("calls", "").split(";")):
            statuses.extend(pool.map(call, step.split(",")))
    return " ".join(statuses), status


server = make_server("127.0.0.1", 0, app, threaded=True)
print("port", server.server_port, flush=True)
server.serve_forever()
