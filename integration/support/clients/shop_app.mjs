// Sends what `shop_app.py` sends, with the newest Node SDK on its defaults.
import * as Sentry from "@sentry/node";

const note = "jane@example.com CUST-77";
Sentry.init({ tracesSampleRate: 1, transportOptions: { bufferSize: 1000 } });

for (let count = 0; count < 150; count++) {
  const attributes = { "url.full": "https://shop.example/?password=hunter2", note };
  const query = () => Sentry.startInactiveSpan({ name: "SELECT 1" }).end();
  Sentry.startNewTrace(() => Sentry.startSpan({ name: "checkout", attributes }, query));
}
Sentry.logger.debug("noise");

Sentry.captureEvent({ message: "crawler", request: { headers: { "User-Agent": "Googlebot/2.1" } } });
const frame = { filename: "chrome-extension://abc/a.js", abs_path: "chrome-extension://abc/a.js" };
Sentry.captureEvent({ exception: { values: [{ type: "Extension", value: "a", stacktrace: { frames: [frame] } }] } });
Sentry.captureEvent({ message: "overlay", debug_meta: { images: [{ type: "pe", code_file: "/a/hook64.dll" }] } });
for (let count = 0; count < 110; count++) {
  // The number keeps the SDK from dropping the event as a repeat.
  Sentry.captureEvent({ message: `storm ${count}`, extra: { password: "hunter2", note } });
}
await Sentry.close(30_000);
