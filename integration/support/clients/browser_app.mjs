// Serves `browser_page.mjs` on loopback, clicks its buttons in headless Chromium, and prints the answers that the
// SDK saw, as JSON. The arguments are Chromium's path and the page's query.
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { chromium } from "playwright-core";

const [executablePath, query] = process.argv.slice(2);
const entry = fileURLToPath(new URL("browser_page.mjs", import.meta.url));
const { outputFiles } = await build({ entryPoints: [entry], bundle: true, write: false });

const server = createServer((request, response) => {
  const isScript = request.url === "/page.js";
  response.setHeader("Content-Type", isScript ? "text/javascript" : "text/html");
  response.end(isScript ? outputFiles[0].contents : '<!doctype html><body><script src="/page.js"></script>');
});
await once(server.listen(0, "127.0.0.1"), "listening");

const browser = await chromium.launch({
  executablePath,
  args: [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
try {
  const page = await browser.newPage();
  const sent = (pattern) => page.waitForResponse((response) => pattern.test(response.request().postData() ?? ""));
  const allSent = Promise.all([/replay_recording/, /"sentry\.op":\{[^}]*"pageload"/].map(sent));
  await page.goto(`http://127.0.0.1:${server.address().port}/?${query}`);
  for (const button of await page.getByRole("button").all()) {
    await button.click();
  }
  await allSent;
  await page.evaluate(() => globalThis.flush());
  console.log(JSON.stringify(await page.evaluate(() => globalThis.answers)));
} finally {
  await browser.close();
  server.close();
}
