// Asks the station for what is new, one request at a time, and says when the answers stop.

import { showBudget, showPrimary, showReceiver } from "./overview.js";
import { primaryActivity, showReceivers, showThroughput, showUnprotected } from "./receivers.js";
import { showSecondaries } from "./secondaries.js";
import { byId, duration, put, sentence } from "./text.js";

const POLL_MS = 250;
const POLL_MS_PER_SU = 4;
const RETRY_MS = 1000;
const TIMEOUT_MS = 20000;

let latest = null;
let points = [];
// When the latest snapshot was made, on this browser's clock, which need not agree with the station's.
let madeMs = Date.now();

function take(update, askedMs) {
  if (!update.follows) points = [];
  for (const point of update.points) {
    const sus = point.sus.map(([name, power_dbm, limit_dbm, low_dbm, high_dbm, lease_s]) =>
      [name, { power_dbm, limit_dbm, low_dbm, high_dbm, lease_s }]);
    points.push({ ...point, sus: new Map(sus) });
  }
  points = points.filter((point) => point.time_s >= points.at(-1).time_s - update.history_s);
  latest = update;
  // Counted from the question, so that an answer held up on its way is not taken for fresh.
  madeMs = askedMs - 1000 * update.age_s;
  document.querySelector("main").hidden = !update.status;
  if (!update.status) return;
  const { link, method, uptime_s } = update.status;
  put(byId("about"), [link, method, `up ${duration(uptime_s)}`].filter(Boolean).join(" · "));
  document.body.classList.toggle("one-receiver", update.status.receivers.length < 2);
  const parts = [showBudget, showPrimary, showReceiver, showReceivers, showThroughput, showUnprotected, showSecondaries];
  for (const show of parts) show(update.status, points);
}

/** Return the banner's tone, word and explanation. */
function verdict({ status, health }) {
  if (!status) return ["quiet", "Starting", sentence(health.reason_text)];
  const word = { transmitting: "Transmitting", silent: "Silent", observing: "Observing" }[status.state];
  if (health.reason_text) return [health.healthy ? "warn" : "bad", word, sentence(health.reason_text)];
  if (status.state === "observing") return ["good", word, "Listening only: this station commands no SU."];
  const on = `${status.sus.filter((su) => su.power_dbm !== null).length} of ${status.sus.length} SUs on the air.`;
  if (status.budget.spent > status.budget.allowed) {
    return ["bad", word, `${on} The primary user’s losses, heard or estimated, are over the budget.`];
  }
  return primaryActivity(status.receivers.map((receiver) => receiver.activity)) === "idle"
    ? ["good", word, `${on} The primary user is idle, and the SUs keep to proven powers.`]
    : ["good", word, `${on} The primary user’s losses are within the budget.`];
}

function showState() {
  if (!latest) return;
  const age_s = (Date.now() - madeMs) / 1000;
  const stale = age_s > latest.stale_after_s;
  const [tone, word, reason] = stale
    ? ["bad", "Stale", `No news for ${duration(age_s)}: the station has stopped, hangs or is out of reach. The figures below are old.`]
    : verdict(latest);
  document.body.classList.toggle("stale", stale);
  document.title = `${word} · cbs`;
  byId("banner").className = `banner row ${tone}`;
  put(byId("state"), word);
  put(byId("reason"), reason);
  byId("freshness").className = `end dot ${stale ? "bad" : "good"}`;
  put(byId("freshness"), stale ? `Last update at ${new Date(madeMs).toLocaleTimeString()}` : "Live");
}

async function ask() {
  try {
    const response = await fetch(`live?cursor=${latest?.cursor ?? ""}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null; // It shows as stale, by its age.
  }
}

async function poll() {
  const askedMs = Date.now();
  const update = await ask();
  const sus = update?.status?.sus.length ?? 0;
  setTimeout(poll, update ? Math.max(POLL_MS, POLL_MS_PER_SU * sus) : RETRY_MS);
  if (update) take(update, askedMs);
  showState();
}

setInterval(showState, POLL_MS);
poll();
