// What all parts of the page use. Text from events only ever enters the page as text nodes, never as markup.

export const FATES = ["delivered", "aggregated", "sampled", "filtered", "throttled", "rate_limited", "invalid", "refused", "expired"];
const SVG_TAGS = new Set(["svg", "g", "rect", "line", "text", "polyline", "circle"]);

export const byId = (id) => document.getElementById(id);
export const compact = (number) => Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format(number);
export const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");
export const day = (ms) => new Date(ms).toLocaleString("en-GB", { day: "numeric", month: "short", hour: "2-digit", minute: "2-digit" });

export function make(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child !== null && child !== undefined && child !== false));
  return node;
}

export const badge = (fate, label = fate.replace("_", " ")) => make("span", { class: `badge ${fate}` }, label);
export const row = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", typeof cell === "string" ? { title: cell } : {}, cell)));
export const note = (text, kind = "muted") => make("p", { class: kind }, text);

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${Number((count / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

export function duration(seconds) {
  const [unit, size] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

// The origin is spelt out because `fetch` refuses a page address that holds the token.
export const address = (path) => location.origin + location.pathname.replace(/[^/]*$/, "") + path;

export async function ask(path, options) {
  const response = await fetch(address(path), options);
  const answer = await response.json().catch(() => ({ detail: `status ${response.status}` }));
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

export async function fill(target, load) {
  try {
    target.replaceChildren(...await load());
  } catch (error) {
    target.replaceChildren(note(error.message, "fault"));
  }
}

/** Returns a row whose last cell is a number. */
export function countRow(...cells) {
  const line = row(...cells.slice(0, -1), cells.at(-1).toLocaleString("en"));
  line.lastChild.className = "number";
  return line;
}

/** Wraps rows in a table that scrolls by itself when it is too wide. */
export const table = (rows) => make("div", { class: "scroll" }, make("table", {}, make("tbody", {}, ...rows)));
