// Sends what `python_app.py` sends, with the Node SDK. The DSN is in `SENTRY_DSN`.
// The argument is `static` for transactions, or `stream` for batches of spans.
import * as Sentry from "@sentry/node";

Sentry.init({ release: "shop@1.0", tracesSampleRate: 1, traceLifecycle: process.argv[2] });
Sentry.setExtras({ password: "hunter2", note: "mail jane@example.com today" });

for (const name of ["healthcheck", "checkout"]) {
  const attributes = { note: "mail jane@example.com today" };
  const query = () => Sentry.startInactiveSpan({ name: "SELECT 1", op: "db" }).end();
  Sentry.startNewTrace(() => Sentry.startSpan({ name, op: "task", attributes }, query));
}

for (const message of ["noise from a flaky probe", "payment failed"]) {
  Sentry.captureException(new Error(message));
}

await Sentry.close(10_000);
