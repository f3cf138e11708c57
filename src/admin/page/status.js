// The header, the queue, the destinations, and the tables of what became of data.

import { FATES, ask, badge, byId, bytes, compact, countRow, duration, make, note, row } from "./common.js";

function showDestination(destination) {
  const backlog = destination.backlog_bytes
    ? `${bytes(destination.backlog_bytes)} behind, oldest ${duration(destination.oldest_seconds)}`
    : "no backlog";
  return make("div", { class: "destination" },
    make("p", {}, make("strong", {}, destination.name), " ", destination.is_up ? badge("ready", "up") : badge("down")),
    note(destination.address),
    note(`${backlog} · answers in ${compact(destination.mean_seconds * 1000)} ms`),
    destination.last_error && note(destination.last_error, "fault"));
}

function showQueue(queue) {
  if (!queue) return [note("The queue is on Kafka.")];
  const aside = queue.streams.filter(({ stream, bytes: size }) => size && ["retry", "waiting", "held", "dead"].includes(stream));
  return [
    make("p", {}, make("strong", {}, bytes(queue.bytes)), ` of ${bytes(queue.limit_bytes)}`),
    make("progress", { value: queue.bytes, max: queue.limit_bytes, "aria-label": "Queue use" }),
    ...aside.map((one) => note(`${one.stream}: ${bytes(one.bytes)}, oldest ${duration(one.oldest_seconds)}`)),
  ];
}

export function showHealth(problems) {
  byId("health").textContent = problems.join("; ") || "ready";
  byId("health").className = `badge ${problems.length ? "down" : "ready"}`;
  document.title = problems.length ? `Baton: ${problems[0]}` : "Baton";
}

export async function refreshStatus() {
  const status = await ask("api/status");
  showHealth(status.problems);
  const memory = status.memory_bytes ? ` · ${bytes(status.memory_bytes)} of memory` : "";
  byId("about").textContent = `${status.version} · ${status.mode} mode · up ${duration(status.uptime_seconds)}${memory}`;
  byId("legend").replaceChildren(...FATES.filter((fate) => status.fates[fate]).map((fate) =>
    make("li", {}, badge(fate), ` ${status.fates[fate].toLocaleString("en")}`)));
  byId("queue").replaceChildren(...showQueue(status.queue));
  byId("destinations").replaceChildren(...status.destinations.map(showDestination));
}

export async function refreshTables() {
  const [{ rows }, letters, { findings }] = await Promise.all(["api/projects", "api/dead-letters", "api/findings"].map((path) => ask(path)));
  const projects = rows.map((one) => countRow(`${one.project_id ?? "unknown"}`, one.category, badge(one.fate), one.reason, one.count));
  byId("projects").replaceChildren(...projects.length ? projects : [row("Nothing has been settled yet.", "", "", "", "")]);

  const reasons = letters.reasons.map((one) => countRow(one.reason, one.count));
  if (reasons.length && !letters.is_complete) reasons.push(row("There are more; see `baton queue export`.", ""));
  byId("dead-letters").replaceChildren(...reasons.length ? reasons : [row("There are none.", "")]);

  byId("findings-section").hidden = !findings.length;
  byId("findings").replaceChildren(...findings.map((one) => countRow(one.detector, one.item_type, make("code", {}, one.path), one.count)));
}
