// The live tail, and looking up one event or trace.

import { FATES, address, ask, badge, byId, clock, fill, make, row, table } from "./common.js";

const TAIL_ROWS = 100;

function detailOf(entry) {
  const destination = entry.destination && entry.destination !== "upstream" && `to ${entry.destination}`;
  return [entry.rule ?? entry.reason, destination, entry.reply, entry.title].filter(Boolean).join(" · ");
}

function tailRow(entry) {
  const id = entry.event_id ?? entry.trace_id;
  const link = id && make("button", { class: "link", title: id }, id.slice(0, 8));
  link?.addEventListener("click", () => lookUp(id));
  const category = entry.quantity > 1 ? `${entry.category} × ${entry.quantity}` : entry.category;
  return row(clock(entry.time_ms), badge(entry.fate), category, `${entry.project_id ?? ""}`, link, entry.release ?? "", detailOf(entry));
}

let arrivals = [];
let tailRequest = new AbortController();

export async function followTail() {
  tailRequest = new AbortController();
  const fate = byId("tail-fate").value;
  const { entries } = await ask("api/recent");
  byId("tail").replaceChildren();
  arrivals = entries.filter((entry) => !fate || entry.fate === fate).map((entry) => JSON.stringify(entry));
  const response = await fetch(address(`api/tail${fate && `?fate=${fate}`}`), { signal: tailRequest.signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let pending = "", chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (pending + chunk.value).split("\n");
    pending = lines.pop();
    arrivals = [...arrivals, ...lines.filter(Boolean)].slice(-TAIL_ROWS);
  }
}

export function showArrivals() {
  const tail = byId("tail");
  // Rows must not move away under someone who is choosing one.
  if (byId("pause").ariaPressed === "true" || tail.matches(":focus-within")) return;
  tail.prepend(...arrivals.splice(0).map((line) => JSON.parse(line)).filter((entry) => entry.fate).map(tailRow).reverse());
  [...tail.children].slice(TAIL_ROWS).forEach((line) => line.remove());
  byId("tail-empty").hidden = tail.children.length > 0;
}

export async function lookUp(id) {
  byId("event-id").value = id;
  byId("found").hidden = false;
  await fill(byId("found-body"), async () => {
    const event = await ask(`api/events/${encodeURIComponent(id.trim())}`);
    const steps = event.history.map((step) =>
      row(clock(step.time_ms), badge(step.fate), step.category, step.attempts ? `attempt ${step.attempts}` : "", detailOf(step)));
    const summary = [event.reason, event.title, event.release && `release ${event.release}`].filter(Boolean).join(" · ");
    return [make("p", {}, badge(event.fate), ` ${summary}`), table(steps)];
  });
  byId("event-id").focus();
}

byId("tail-fate").append(...[...FATES, "retrying"].map((fate) => make("option", { value: fate }, fate.replace("_", " "))));
byId("tail-fate").addEventListener("change", () => {
  tailRequest.abort();
  arrivals = [];
  byId("tail").replaceChildren();
});
byId("pause").addEventListener("click", ({ target }) => {
  target.ariaPressed = `${target.ariaPressed !== "true"}`;
  target.textContent = target.ariaPressed === "true" ? "Resume" : "Pause";
});
