// The service that `front_service.py` calls. It prints its port, and reports an error for `/fail`.
import * as Sentry from "@sentry/node";

Sentry.init({ tracesSampleRate: 1, transportOptions: { bufferSize: 1000 } });
const { createServer } = await import("node:http");

const server = createServer((request, response) => {
  Sentry.startSpan({ name: "count the stock" }, () => {
    if (request.url === "/fail") {
      Sentry.captureException(new Error(`out of stock at ${process.hrtime.bigint()}`));
      response.statusCode = 500;
    }
  });
  response.end();
  if (request.url === "/stop") server.close(() => Sentry.close(30_000));
});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
