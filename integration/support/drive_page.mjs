// Drives the admin page by keyboard, and prints what it showed.
import { chromium } from "playwright-core";

const job = JSON.parse(process.argv[2]);
const browser = await chromium.launch({ executablePath: job.chromium, args: ["--disable-quic"] });
const page = await browser.newPage();
const seen = { foreign: [], errors: [] };
page.on("request", (request) => request.url().startsWith(job.page) || seen.foreign.push(request.url()));
page.on("pageerror", (error) => seen.errors.push(error.message));

await Promise.all([page.waitForResponse(/api\/tail/), page.goto(job.page)]);
await fetch(job.ingest, { method: "POST", body: job.envelope });
seen.tail = await page.textContent("#tail tr");
seen.curve = await page.textContent("#rules .curve");

await page.keyboard.press("/");
await page.keyboard.type(`${job.id}\n`);
seen.found = await page.textContent("#found-body p");

await page.fill("#sample", '{"release": "bad1"}');
for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
seen.explanation = await page.textContent("#explanation p");

seen.title = await page.title();
seen.injected = await page.locator("main img, main b").count();
console.log(JSON.stringify(seen));
await browser.close();
