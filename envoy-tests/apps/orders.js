// Handles one order with the stock OpenTelemetry SDK. Its arguments are the paths to call.

const { NodeSDK } = require("@opentelemetry/sdk-node");
const { HttpInstrumentation } = require("@opentelemetry/instrumentation-http");

const sdk = new NodeSDK({ instrumentations: [new HttpInstrumentation()] });
sdk.start();
const http = require("http");

const get = (path) =>
  new Promise((resolve) => {
    const options = { host: "127.0.0.1", port: server.address().port, path: `/${path}`, agent: false };
    http.get(options, (response) => response.resume().on("close", resolve));
  });

const server = http.createServer(async (request, response) => {
  for (const call of request.url === "/order" ? process.argv.slice(2) : []) {
    await get(call);
  }
  response.end();
});

server.listen(0, "127.0.0.1", async () => {
  await get("order");
  server.close(() => sdk.shutdown());
});
