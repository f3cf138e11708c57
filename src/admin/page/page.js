// Starts the admin page.

import { refreshChart } from "./chart.js";
import { byId } from "./common.js";
import { explain } from "./explain.js";
import { refreshBudgets, refreshRules } from "./rules.js";
import { refreshStatus, refreshTables, showHealth } from "./status.js";
import { followTail, lookUp, showArrivals } from "./tail.js";

async function repeat(task, pauseMs, onError = () => {}) {
  for (;;) {
    await Promise.resolve().then(task).catch(onError);
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}

for (const [id, submit] of [["lookup", () => lookUp(byId("event-id").value)], ["explain", explain]]) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
}
document.addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, textarea")) {
    event.preventDefault();
    byId("event-id").focus();
  }
});

repeat(refreshStatus, 1000, () => showHealth(["Baton does not answer"]));
repeat(refreshChart, 2000);
repeat(refreshRules, 3000);
repeat(refreshBudgets, 3000);
repeat(refreshTables, 3000);
repeat(followTail, 500);
repeat(showArrivals, 300);
