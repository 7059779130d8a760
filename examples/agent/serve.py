"""Serves an application on the socket that `demo.py` has handed down, with OpenTelemetry's stock middleware."""

import contextlib
import socket
import sys

import uvicorn
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from starlette.types import ASGIApp


def serve(app: ASGIApp) -> None:
    traced = OpenTelemetryMiddleware(app, exclude_spans=["receive", "send"])
    with contextlib.suppress(KeyboardInterrupt):
        uvicorn.Server(uvicorn.Config(traced, log_level="warning")).run([socket.socket(fileno=int(sys.argv[-1]))])
