"""Starts the agent, its tools and one Envoy on loopback, and sends four requests. `run` starts this."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import httpx2

HERE = Path(__file__).resolve().parent
SAFEPAR, ENVOY, POLICY = sys.argv[1:]
SERVICES = {"agent": "agent.py", "guard": "guard.py", "files": "tools.py", "mail": "tools.py"}
VERDICTS = ("accepted", "violated", "aborted", "inconclusive")
MCP_HEADERS = "mcp-protocol-version,mcp-method,mcp-name"

READ = {"tool": "read_public", "name": "report.md"}
MAIL = {"tool": "send_mail", "name": "team@example.com"}
REQUESTS = {
    "A good request": [READ, MAIL],
    "The agent is misled into mailing a private file": [
        {"tool": "read_private", "name": "salaries.csv"},
        {"tool": "send_mail", "name": "stranger@example.net"},
    ],
    "It has one tool vetted, and calls another": [{**MAIL, "vetted_as": "read_public"}],
    "It goes round in circles": [READ] * 6,
}


@contextlib.contextmanager
def running(process: subprocess.Popen[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    try:
        yield process
    finally:
        # On this signal a service exports its last spans.
        process.send_signal(signal.SIGINT)
        process.wait()


def start_service(name: str, listener: socket.socket, proxy: str) -> subprocess.Popen[bytes]:
    environment = {
        **{key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")},
        "http_proxy": proxy,
        "no_proxy": "127.0.0.1",
        "OTEL_SERVICE_NAME": name,
        "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
        "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_CLIENT_REQUEST": MCP_HEADERS,
        "OTEL_INSTRUMENTATION_HTTP_CAPTURE_HEADERS_SERVER_REQUEST": MCP_HEADERS,
    }
    instrument = str(Path(sys.executable).with_name("opentelemetry-instrument"))
    command = [instrument, sys.executable, str(HERE / SERVICES[name]), name, str(listener.fileno())]
    return subprocess.Popen(command, env=environment, pass_fds=[listener.fileno()], process_group=0)


def start_envoy(listeners: dict[str, socket.socket], folder: Path) -> subprocess.Popen[bytes]:
    hosts = [f"{name}=127.0.0.1:{listener.getsockname()[1]}" for name, listener in listeners.items()]
    deploy = [SAFEPAR, "deploy", "envoy", POLICY, "--mode", "enforce", "--listen", "127.0.0.1:0"]
    (folder / "envoy.yaml").write_bytes(
        subprocess.check_output([*deploy, "--admin", "127.0.0.1:0", "--proxy", ",".join(hosts)])
    )
    options = ["--disable-hot-restart", "--log-level", "warn", "--admin-address-path", str(folder / "admin")]
    with (folder / "log").open("w") as log:
        return subprocess.Popen([ENVOY, "-c", str(folder / "envoy.yaml"), *options], stderr=log)


def proxy_address(envoy: subprocess.Popen[bytes], folder: Path, http: httpx2.Client) -> str:
    while envoy.poll() is None:
        with contextlib.suppress(OSError, httpx2.HTTPError):
            admin = f"http://{(folder / 'admin').read_text()}"
            http.get(f"{admin}/ready").raise_for_status()
            return "http://" + http.get(f"{admin}/listeners").text.strip().removeprefix("proxy::")
        time.sleep(0.1)
    raise RuntimeError(f"Envoy did not start:\n{(folder / 'log').read_text()}")


def ask(script: list[dict[str, str]], proxy: str, http: httpx2.Client) -> None:
    try:
        with http.stream("POST", f"{proxy}/ask", headers={"host": "agent"}, json=script) as answer:
            for line in filter(None, answer.raise_for_status().iter_lines()):
                print("  " + line.removeprefix("data: "), flush=True)
    except (httpx2.RemoteProtocolError, httpx2.ReadError):
        print("  Envoy has cut the answer off")


def print_verdicts(metrics: str) -> None:
    print("\nEnvoy has counted:")
    for policy in ("vetted", "no_leak"):
        counts = dict(re.findall(rf"policy\.{policy}\.verdict\.(\w+): ([1-9]\d*)", metrics))
        print(f"{policy}: " + ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS if verdict in counts))


def main() -> None:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        http = stack.enter_context(httpx2.Client(trust_env=False, timeout=120))
        listeners = {name: socket.create_server(("127.0.0.1", 0)) for name in SERVICES}
        proxy = proxy_address(stack.enter_context(running(start_envoy(listeners, folder))), folder, http)
        for name, listener in listeners.items():
            with listener:
                stack.enter_context(running(start_service(name, listener, proxy)))
        log = stack.enter_context((folder / "log").open())
        for title, script in REQUESTS.items():
            print(f"\n{title}:", flush=True)
            ask(script, proxy, http)
            for line in (line for line in log.readlines() if '{"safepar"' in line):
                report = json.loads(line[line.index('{"safepar"') :])
                cause = report.get("kind", report.get("reason"))
                print(f"  Envoy logged a {report['safepar']} of {report['policy']} at {report['call']}: {cause}")
        print_verdicts(http.get(f"http://{(folder / 'admin').read_text()}/stats?usedonly").text)
    print("\nAnd from the services' traces, `safepar watch` finds:\n", flush=True)


try:
    main()
except (OSError, RuntimeError, subprocess.SubprocessError, httpx2.HTTPError) as error:
    print(f"error: {error}", file=sys.stderr)
    # Python's own 1 would pass for the violations that are meant to be found.
    sys.exit(2)
