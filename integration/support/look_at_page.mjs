// Opens the admin page at two widths and in both colour schemes, and prints what each showed.
import { chromium } from "playwright-core";

const job = JSON.parse(process.argv[2]);
const browser = await chromium.launch({ executablePath: job.chromium, args: ["--disable-quic"] });
const views = [];
for (const width of [1366, 390]) {
  for (const colorScheme of ["light", "dark"]) {
    const page = await browser.newPage({ viewport: { width, height: 900 }, colorScheme });
    const errors = [];
    page.on("pageerror", (error) => errors.push(error.message));
    await page.goto(job.page);
    for (const part of ["#chart rect.delivered", "#tail tr", "#budgets svg", "#findings tr", "#health.down"]) {
      await page.waitForSelector(part, { state: "attached" });
    }
    await page.fill("#sample", job.sample);
    await page.click("#explain button");
    await page.waitForSelector("#explanation td");
    await page.hover("#chart g:has(rect.delivered)");

    const reading = await page.textContent("#reading");
    const overflow = await page.evaluate("document.documentElement.scrollWidth - innerWidth");
    views.push({ header: await page.textContent("#health"), reading, overflow, errors });
    await page.screenshot({ path: `${job.folder}/${width}-${colorScheme}.png`, fullPage: true });
  }
}
console.log(JSON.stringify(views));
await browser.close();
