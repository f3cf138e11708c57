// The chart of fates and backlog.

import { FATES, ask, byId, bytes, clock, compact, make } from "./common.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [38, 54, 8, 170];
const HINT = "Point at the chart for values.";

/** Sums the points into `count` columns that end now. */
function columnsOf(points, seconds, count) {
  const [end, length] = [Math.ceil(points.at(-1).at / (seconds / count)) * (seconds / count), seconds / count];
  const columns = Array.from({ length: count }, (_, index) => ({ at: end - (count - 1 - index) * length, length, fates: {}, backlog: null }));
  for (const point of points) {
    const column = columns[count - 1 - Math.floor((end - point.at) / length)];
    if (!column) continue;
    column.backlog = Math.max(column.backlog, point.backlog_bytes);
    for (const [fate, items] of Object.entries(point.fates)) column.fates[fate] = (column.fates[fate] ?? 0) + items;
  }
  return columns;
}

function roundUp(peak) {
  const magnitude = 10 ** Math.floor(Math.log10(peak));
  return magnitude * [1, 2, 4, 6, 10].find((step) => step * magnitude >= peak);
}

function describe(column) {
  const counts = Object.entries(column.fates).map(([fate, items]) => `${items.toLocaleString("en")} ${fate.replace("_", " ")}`);
  return [`${column.length} s until ${clock(column.at * 1000)}`, ...counts, `backlog ${bytes(column.backlog ?? 0)}`].join(" · ");
}

function drawColumn(column, x, width, y) {
  let below = 0;
  const bars = FATES.filter((fate) => column.fates[fate]).map((fate) => {
    const rate = column.fates[fate] / column.length;
    below += rate;
    return make("rect", { class: fate, x, y: y(below), width: Math.max(1, width - 1), height: y(0) - y(rate) });
  });
  const group = make("g", {}, make("rect", { class: "target", x, y: TOP, width, height: BOTTOM - TOP }), ...bars);
  group.addEventListener("pointerenter", () => byId("reading").replaceChildren(describe(column)));
  return group;
}

export async function refreshChart() {
  const seconds = Number(byId("range").value);
  const { points } = await ask(`api/history?seconds=${seconds}`);
  const chart = byId("chart");
  const width = chart.clientWidth - LEFT - RIGHT;
  const columns = columnsOf(points, seconds, 60);
  const slot = width / columns.length;

  const rateOf = (column) => Object.values(column.fates).reduce((sum, items) => sum + items, 0) / column.length;
  const topRate = roundUp(Math.max(1, ...columns.map(rateOf)));
  const topBacklog = Math.max(1024, ...columns.map((column) => column.backlog));
  const y = (share) => BOTTOM - (BOTTOM - TOP) * share;
  const grid = [0, 0.5, 1].flatMap((share) => [
    make("line", { x1: LEFT, x2: LEFT + width, y1: y(share), y2: y(share) }),
    make("text", { x: LEFT - 6, y: y(share) + 3, "text-anchor": "end" }, compact(share * topRate)),
    make("text", { x: LEFT + width + 6, y: y(share) + 3 }, bytes(share * topBacklog)),
  ]);
  const times = [[0, "start"], [0.5, "middle"], [1, "end"]].map(([share, anchor]) =>
    make("text", { x: LEFT + share * width, y: BOTTOM + 15, "text-anchor": anchor }, clock((columns.at(-1).at - (1 - share) * seconds) * 1000)));
  const bars = columns.map((column, index) => drawColumn(column, LEFT + index * slot, slot, (rate) => y(rate / topRate)));
  const backlog = columns.flatMap((column, index) => column.backlog === null ? [] : [`${LEFT + (index + 0.5) * slot},${y(column.backlog / topBacklog)}`]);
  chart.replaceChildren(...grid, ...times, ...bars, make("polyline", { class: "backlog", points: backlog.join(" ") }));
}

byId("reading").textContent = HINT;
byId("chart").addEventListener("pointerleave", () => byId("reading").replaceChildren(HINT));
byId("range").addEventListener("change", refreshChart);
