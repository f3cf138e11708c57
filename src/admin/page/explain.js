// Runs the rules on a sample, and shows what they make of it.

import { ask, badge, byId, fill, make, note, row, table } from "./common.js";

function showItem(item) {
  const facts = [item.reason, item.rule && `rule ${item.rule} from ${item.file}`, item.sample_rate !== null && `sample rate ${item.sample_rate}`];
  const changes = item.scrubbed.map(({ path, before, after }) =>
    row(make("code", {}, path), JSON.stringify(before), "→", JSON.stringify(after)));
  return make("div", {},
    make("p", {}, make("strong", {}, item.type), " ", badge(item.fate), ` ${facts.filter(Boolean).join(" · ")}`),
    ...item.counted_by.map((rule) => note(`counted by ${rule}`)),
    item.waits_seconds && note(`waits ${item.waits_seconds} s for a reason to keep its trace`),
    table(changes));
}

export function explain() {
  const project = byId("sample-project").value;
  return fill(byId("explanation"), async () => {
    const answer = await ask(`api/explain${project && `?project=${project}`}`, { method: "POST", body: byId("sample").value });
    const place = (finding) => `${finding.detector} in ${finding.item_type} at ${finding.path}`;
    const notes = [
      ...answer.matched.map((rule) => `matched without dropping: ${rule}`),
      ...answer.keeps_trace.map((rule) => `its trace is kept by ${rule}`),
      ...answer.redacted.map((finding) => `redaction finds ${place(finding)}`),
      ...answer.still_leaving.map((finding) => `would still leave: ${place(finding)}`),
      answer.note,
    ].filter(Boolean);
    return [...answer.items.map(showItem), ...notes.map((text) => note(text))];
  });
}
