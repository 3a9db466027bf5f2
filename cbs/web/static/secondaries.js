// A card for each secondary user.

import { Chart, axis, bare, timeAxis } from "./chart.js";
import { byId, fixed, plural, put, putOrHide, short } from "./text.js";

const TONES = { live: "good", idle: "quiet", joining: "quiet", muted: "warn", slow: "warn", unsteady: "warn", away: "bad", fault: "bad" };
// Lower powers run off the chart: they would squeeze the limits into a corner.
const MOST_DB_BELOW_LIMITS = 15;

const cards = new Map();
// Of 256 charts, only those on the screen are worth drawing.
const offScreen = new WeakSet();
const watcher = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) offScreen[isIntersecting ? "delete" : "add"](target);
  },
  { rootMargin: "600px" },
);

export function showSecondaries(status, points) {
  byId("secondaries").hidden = !status.sus.length;
  const rate = status.sus.reduce((sum, su) => sum + su.rate_bps_per_hz, 0);
  const facts = [plural(status.probes, "probe"), plural(status.jams, "jam"), `${fixed(rate)} bit/s/Hz in all`];
  if (status.refused_messages) facts.push(`${plural(status.refused_messages, "message")} refused`);
  put(byId("learning"), facts.join(" · "));
  arrange(status.sus.map((su) => su.name));
  if (!status.sus.length) return;
  const axes = [timeAxis(points), powerAxis(status.sus, points)];
  for (const su of status.sus) {
    const card = cards.get(su.name);
    describe(card, su, status.state);
    if (!offScreen.has(card)) draw(card, su, points, axes);
  }
}

function arrange(names) {
  if (JSON.stringify(names) === JSON.stringify([...cards.keys()])) return;
  watcher.disconnect();
  cards.clear();
  for (const name of names) {
    cards.set(name, byId("su").content.firstElementChild.cloneNode(true));
    watcher.observe(cards.get(name));
  }
  byId("sus").replaceChildren(...cards.values());
}

function describe(card, su, state) {
  const field = (name) => card.querySelector(`[data-field="${name}"]`);
  const bound = (dbm, otherwise) => (dbm === null ? otherwise : fixed(dbm));
  const passedOver = su.agent === "live" && state === "transmitting";
  const silent = su.silent || su.agent === "live" ? "silent" : "unknown";
  const noPower = su.agent === "idle" ? "nothing to send" : passedOver ? "none allotted" : silent;
  const limit = su.limit_dbm === null ? "unknown" : `${fixed(su.limit_dbm)} dBm`;
  const interval = `${bound(su.limit_low_dbm, "−∞")} to ${bound(su.limit_high_dbm, "∞")} dBm`;
  const lease = su.lease_left_s ? `${fixed(su.lease_left_s)} s left` : "none";
  const held = su.ceiling_dbm === null ? "" : `Held below ${fixed(su.ceiling_dbm)} dBm after a jam`;
  put(field("name"), su.name);
  put(field("agent"), su.agent);
  field("agent").className = `end dot ${TONES[su.agent]}`;
  putOrHide(field("note"), su.fault || held);
  put(field("power"), su.power_dbm === null ? noPower : `${fixed(su.power_dbm)} dBm`);
  put(field("limit"), su.above_maximum ? "above its maximum" : limit);
  put(field("interval"), su.above_maximum ? `above ${short(su.max_power_dbm)} dBm` : interval);
  put(field("bound"), su.bound_by ?? "");
  put(field("lease"), su.lease_left_s === null ? "until it confirms silence" : lease);
}

/** Return one axis for all, so that the cards can be compared. */
function powerAxis(sus, points) {
  const maximum = Math.max(...sus.map((su) => su.max_power_dbm));
  let [limit, power] = [maximum - 10, Infinity];
  for (const point of points) {
    for (const su of point.sus.values()) {
      limit = Math.min(limit, su.limit_dbm ?? Infinity);
      power = Math.min(power, su.power_dbm ?? Infinity);
    }
  }
  const low = Math.max(limit - MOST_DB_BELOW_LIMITS, Math.min(limit, power));
  return axis(10 * Math.floor(low / 10 - 0.1), maximum + 8, { most: 7 });
}

function draw(card, { name, max_power_dbm }, points, [time, dbm]) {
  const rows = (values) =>
    points.map((point) => [point.time_s, ...(point.sus.has(name) ? values(point.sus.get(name)) : [null])]);
  const interval = (su) => (su.limit_dbm === null ? [null] : [su.low_dbm ?? dbm.low, su.high_dbm ?? dbm.high]);
  new Chart(time, dbm)
    .unit("dBm")
    .band("band", rows(interval))
    .level("maximum", max_power_dbm)
    .line("power", rows((su) => [su.power_dbm]))
    .line("limit", rows((su) => [su.limit_dbm]))
    .drawIn(card.querySelector(".chart"));

  const longest = Math.max(0.1, ...rows((su) => [su.lease_s]).map(([, left]) => left ?? 0));
  new Chart(time, bare(0, longest))
    .band("lease", rows((su) => [0, su.lease_s ?? longest]))
    .drawIn(card.querySelector(".strip"));
}
