"""A real gRPC server and client that know nothing of SafePar.

A request is JSON: `calls` to make first (each with a `port`, a `service` and a `request`), the `messages` to stream
back, and the `status` to end with. The server forwards `baggage` and nothing else.

    grpc_peer.py serve
    grpc_peer.py call CALL    prints the status, messages and trailers that the client got
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def call(spec, metadata=()):
    options = [("grpc.default_authority", spec["service"]), ("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(f"127.0.0.1:{spec['port']}", options) as channel:
        stream = channel.stream_stream("/test.Peer/Act")(iter([json.dumps(spec["request"]).encode()]), 60, metadata)
        messages = []
        try:
            messages.extend(message.decode() for message in stream)
        except grpc.RpcError:
            pass
        headers = [*(stream.initial_metadata() or ()), *(stream.trailing_metadata() or ())]
        return {"status": stream.code().name, "messages": messages, "headers": dict(headers)}


def act(requests, context):
    request = json.loads(next(requests))
    baggage = [pair for pair in context.invocation_metadata() if pair[0] == "baggage"]
    if request.get("headers_first"):
        context.send_initial_metadata(())
    results = [call(spec, baggage) for spec in request.get("calls", [])]
    context.set_trailing_metadata([("x-calls", json.dumps(results))])
    for index in range(request.get("messages", 0)):
        yield f"message {index}".encode()
    context.set_code(grpc.StatusCode[request.get("status", "OK")])


def serve():
    server = grpc.server(ThreadPoolExecutor(8))
    handlers = {"Act": grpc.stream_stream_rpc_method_handler(act)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Peer", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print("port", port, flush=True)
    server.wait_for_termination()


if sys.argv[1] == "serve":
    serve()
else:
    print(json.dumps(call(json.loads(sys.argv[2]))))
