// The rules in force, and the spending of budgets.

import { ask, badge, byId, compact, countRow, day, duration, make, note, row, table } from "./common.js";

function curve(rule, nowMs) {
  const progress = Math.min(1, Math.max(0, (nowMs - rule.start_ms) / (rule.end_ms - rule.start_ms)));
  const [x, y] = [30 + 200 * progress, 14 + 26 * progress];
  const label = `${rule.unit} decays from ${rule.value} to ${rule.decays_to}`;
  return make("svg", { class: "curve", viewBox: "0 0 260 56", role: "img", "aria-label": label },
    make("polyline", { points: "30,14 230,40" }),
    make("text", { x: 26, y: 17, "text-anchor": "end" }, compact(rule.value)),
    make("text", { x: 235, y: 43 }, compact(rule.decays_to)),
    make("text", { x: 30, y: 54 }, day(rule.start_ms)),
    make("text", { x: 230, y: 54, "text-anchor": "end" }, day(rule.end_ms)),
    make("line", { class: "now", x1: x, x2: x, y1: 10, y2: 44 }),
    make("circle", { cx: x, cy: y, r: 3 }),
    make("text", { x, y: 8, "text-anchor": "middle" }, "now"));
}

function effect({ kind, detail }, nowMs) {
  if (kind === "throttle") return `${detail.limit} per ${duration(detail.window)}, by ${detail.by.join(", ") || "project"}`;
  if (kind === "budget") return `${detail.category}: ${compact(detail.limit)} per ${detail.per}`;
  if (kind === "keep traces") return "keeps a whole trace for each hit";
  if (kind !== "sampling") return kind === "filter" ? "drops" : "redacts";
  const now = detail.now === null ? "inactive" : `${detail.unit} ${compact(detail.now)}, by ${detail.applies_to}`;
  const decays = detail.decays_to !== null && detail.start_ms !== null && detail.end_ms > detail.start_ms;
  return decays ? make("span", {}, curve(detail, nowMs), now) : now;
}

export async function refreshRules() {
  const { rules, now_ms: nowMs } = await ask("api/rules");
  byId("rules").replaceChildren(...rules.map((rule) => {
    const kind = make("span", {}, `${rule.kind} `, rule.is_dry_run && badge("throttled", "dry run"));
    return countRow(make("code", {}, rule.id), kind, rule.origin, effect(rule, nowMs), rule.hits);
  }));
  if (!rules.length) byId("rules").append(row("No rule is in force.", "", "", "", ""));
}

/** Plots what is spent against an even pace, and where traffic as it is now would lead. */
function spending(budget, now) {
  const point = (at, spent) => `${36 + 356 * (at - budget.start) / (budget.end - budget.start)},${100 - 92 * spent / budget.limit}`;
  const line = (kind, ...points) => make("polyline", { class: kind, points: points.map((one) => point(...one)).join(" ") });
  return make("svg", { class: "spending", viewBox: "0 0 400 118", role: "img", "aria-label": `Spending of ${budget.name}` },
    ...[8, 100].map((y) => make("line", { x1: 36, x2: 392, y1: y, y2: y })),
    make("text", { x: 32, y: 11, "text-anchor": "end" }, compact(budget.limit)),
    make("text", { x: 36, y: 114 }, day(budget.start * 1000)),
    make("text", { x: 392, y: 114, "text-anchor": "end" }, day(budget.end * 1000)),
    line("pace", [budget.start, 0], [budget.end, budget.limit]),
    line("spent", ...budget.history, [now, budget.spent]),
    line("projected", [now, budget.spent], [budget.end, budget.projected]));
}

function showBudget(budget) {
  const names = budget.names.map((one) =>
    row(one.name || "(no name)", `${compact(one.per_second * 3600)} an hour`, one.rate < 1 ? `1 in ${compact(1 / one.rate)} kept` : "all kept"));
  const forTraces = budget.spent_on_kept_traces ? `, ${compact(budget.spent_on_kept_traces)} of it on kept traces` : "";
  const summary = `${compact(budget.spent)} of ${compact(budget.limit)} spent${forTraces}. It heads for ${compact(budget.projected)}.`;
  const now = Math.min(budget.end, Math.max(budget.start, Date.now() / 1000));
  return make("div", { class: "halves" },
    make("div", {},
      make("p", {}, make("code", {}, budget.name), ` ${budget.category} `, budget.is_dry_run && badge("throttled", "dry run")),
      spending(budget, now),
      note(summary)),
    table(names));
}

export async function refreshBudgets() {
  const { budgets } = await ask("api/budgets");
  byId("budgets-section").hidden = !budgets.length;
  byId("budgets").replaceChildren(...budgets.map(showBudget));
}
