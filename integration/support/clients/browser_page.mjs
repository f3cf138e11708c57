// A page with the browser SDK: a page load, a replay, and an error for each click. Its query holds the options.
import * as Sentry from "@sentry/browser";

const query = new URLSearchParams(location.search);

Sentry.init({
  dsn: query.get("dsn"),
  tunnel: query.get("tunnel") ?? undefined,
  release: "shop@1.0",
  tracesSampleRate: 1,
  replaysSessionSampleRate: 1,
  integrations: [
    Sentry.browserTracingIntegration({ idleTimeout: 200 }),
    Sentry.replayIntegration({ minReplayDuration: 0, flushMinDelay: 200, flushMaxDelay: 200 }),
  ],
});
Sentry.setExtras({ password: "hunter2", note: "mail jane@example.com today" });

// A page can read an answer from another origin only if CORS allows it.
window.answers = [];
Sentry.getClient().on("afterSendEvent", (_, response) => window.answers.push(response?.statusCode));
window.flush = () => Sentry.flush(10_000);

for (const message of ["noise from a flaky probe", "payment failed"]) {
  const button = document.body.appendChild(document.createElement("button"));
  button.textContent = message;
  button.addEventListener("click", () => {
    throw new Error(message);
  });
}
