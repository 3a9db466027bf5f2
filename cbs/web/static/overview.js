// The three cards at the top: the budget, the primary user and the receiver.

import { Chart, axis, bare, timeAxis } from "./chart.js";
import { ACTIVITIES, primaryActivity } from "./receivers.js";
import { amount, byId, count, duration, fixed, inUnits, loss, percent, prefix, put, putOrHide, short, spentOf, withUnit } from "./text.js";

const RECENT_EVENTS = 200;
const MOST_BARS = 60;
const MOST_METER_CELLS = 40;
// For each letter of `feedback.recent`: its colour, and its height in the strip.
const MARKS = { A: ["ack", 0.55], N: ["nack", 1], a: ["off", 0.55], n: ["unaided", 1], "-": ["unheard", 0.12] };

export function showBudget({ state, budget, receivers, tightest }, points) {
  byId("budget").hidden = state === "observing";
  const { spent, allowed, reserve, worst } = budget;
  const whose = receivers.length > 1 ? `tightest: ${tightest} · ` : "";
  put(byId("protection"), `${whose}protects ${short(100 * budget.protection)}% of ${budget.protects}`);
  put(byId("spent"), spentOf(budget));
  byId("spent").classList.toggle("bad", spent > allowed);
  const slots = budget.slot_s && `lost in the last ${fixed(budget.window * budget.slot_s)} s of traffic`;
  put(byId("window"), slots || `NACKs in the last ${count(budget.window)} packets`);
  const verdict = worst > allowed ? ", over the budget as heard or estimated" : "";
  put(byId("worst"), `Worst window: ${amount(worst, budget)}${verdict}. Kept in reserve: ${amount(reserve, budget)}.`);
  byId("worst").className = worst > allowed ? "bad toned" : "soft";

  const cells = (from, to) =>
    allowed > MOST_METER_CELLS
      ? [[from, Math.max(from, to)]]
      : Array.from({ length: Math.max(0, to - from) }, (_, index) => [from + index, from + index + 0.92]);
  new Chart(bare(0, allowed), bare(0, 1))
    .boxes("free", cells(0, allowed - reserve))
    .boxes("reserve", cells(allowed - reserve, allowed))
    .boxes(spent > allowed ? "nack" : "spent", cells(0, Math.min(spent, allowed)))
    .drawIn(byId("meter"));

  const top = 1.1 * inUnits(Math.max(allowed, ...points.map((point) => point.spent)), budget);
  new Chart(timeAxis(points), axis(0, top, { leastStep: 1 }))
    .unit(slots ? "ms lost" : "NACKs")
    .boxes("routine", spans(points, (point) => point.reason && point.healthy))
    .boxes("fault", spans(points, (point) => !point.healthy))
    .level("allowed", inUnits(allowed, budget))
    .line("spent", points.map((point) => [point.time_s, inUnits(point.spent, budget)]))
    .drawIn(byId("budget-chart"));
}

/** Return the stretches of time in which `holds` is true of the points. */
function spans(points, holds) {
  const found = [];
  points.forEach((point, index) => {
    if (!holds(point)) return;
    const end = (points[index + 1] ?? point).time_s;
    if (found.at(-1)?.[1] === point.time_s) found.at(-1)[1] = end;
    else found.push([point.time_s, end]);
  });
  return found;
}

export function showPrimary({ state, feedback, receivers }, points) {
  const age = feedback.age_s;
  const activity = primaryActivity(receivers.map((receiver) => receiver.activity));
  put(byId("heard"), lastHeard(activity, age));
  byId("heard").className = `end soft dot ${ACTIVITIES[activity].tone}`;
  byId("sus-on").hidden = state === "observing";
  for (const [id, seen] of [["sus-on", feedback.sus_on], ["sus-silent", feedback.sus_silent]]) {
    const [, lost, rate, packets] = byId(id).cells;
    put(lost, loss(seen));
    put(rate, seen.seconds ? fixed(seen.packets / seen.seconds) : "–");
    put(packets, count(seen.packets));
  }

  const time = timeAxis(points);
  const bars = rates(points, Math.ceil((time.high - time.low) / MOST_BARS));
  const top = 1.1 * Math.max(1, ...bars.map((bar) => bar.all));
  new Chart(time, axis(0, top))
    .unit("packets/s")
    .boxes("routine", spans(points, (point) => primaryActivity(point.activities) === "idle"))
    .boxes("fault", spans(points, (point) => ["unheard", "away"].includes(primaryActivity(point.activities))))
    .boxes("ack", bars.map((bar) => [bar.from, bar.to, bar.nacks, bar.all]))
    .boxes("nack", bars.map((bar) => [bar.from, bar.to, 0, bar.nacks]))
    .drawIn(byId("feedback-chart"));

  const letters = [...feedback.recent.padStart(RECENT_EVENTS)];
  const strip = new Chart(bare(0, letters.length), bare(0, 1));
  for (const [letter, [kind, height]] of Object.entries(MARKS)) {
    strip.boxes(kind, letters.flatMap((seen, index) => (seen === letter ? [[index, index + 1, 0, height]] : [])));
  }
  strip.drawIn(byId("recent"));
}

function lastHeard(activity, age_s) {
  if (age_s === null) return "not heard yet";
  if (activity === "active") return age_s < 1 ? "heard just now" : `heard ${duration(age_s)} ago`;
  return `${ACTIVITIES[activity].word} for ${duration(age_s)}`;
}

/** Return packets per second, in bars whose edges stay put as the points move on. */
function rates(points, width_s) {
  const bar = (point) => Math.floor(point.time_s / width_s);
  const edges = points.filter((point, index) => !index || bar(point) !== bar(points[index - 1]));
  return edges.slice(1).map((to, index) => {
    const from = edges[index];
    const rate = (key) => (to[key] - from[key]) / (to.time_s - from.time_s);
    return { from: from.time_s, to: to.time_s - 0.15 * width_s, nacks: rate("nacks"), all: rate("acks") + rate("nacks") };
  });
}

export function showReceiver({ radio }) {
  const tuning = [
    radio.driver,
    radio.frequency_hz && withUnit(radio.frequency_hz, "Hz"),
    radio.sample_rate_hz && withUnit(radio.sample_rate_hz, "S/s"),
  ];
  put(byId("tuning"), tuning.filter(Boolean).join(" · "));
  putOrHide(byId("radio-fault"), radio.fault);
  const unread = Object.entries(radio.not_understood).map(([format, times]) => `${format} (${count(times)})`);
  putOrHide(byId("not-understood"), unread.length ? `Heard, and not understood: ${unread.join(", ")}` : "");
  put(byId("level"), radio.level_dbfs === null ? "–" : `${fixed(radio.level_dbfs, 0)} dBFS`);
  put(byId("clipped"), percent(radio.clipped_share));
  byId("clipped").className = radio.clipped_share > 0.001 ? "bad toned" : "";
  put(byId("measured"), radio.measured_rate_hz ? withUnit(radio.measured_rate_hz, "S/s", 3) : "–");
  for (const key of ["reopens", "gaps", "overflows", "dropped_blocks", "bad_samples"]) {
    put(byId(key), count(radio[key]));
    byId(key).className = radio[key] ? "warn toned" : "";
  }

  const bins = radio.spectrum_dbfs;
  if (!bins.length || !radio.sample_rate_hz) return byId("spectrum").replaceChildren();
  const edge_hz = radio.sample_rate_hz / 2;
  const [letter, size] = prefix(edge_hz);
  const label = (hz) => (hz ? short(hz / size) : `0 ${letter}Hz`);
  const low = 10 * Math.floor(Math.min(...bins) / 10 - 0.2);
  const high = 10 * Math.ceil(Math.max(...bins) / 10 + 0.2);
  const rows = bins.map((level, index) => [edge_hz * ((2 * index) / bins.length - 1), level]);
  new Chart(axis(-edge_hz, edge_hz, { most: 5, label }), axis(low, high, { most: 5 }))
    .unit("dBFS")
    .band("spectrum area", rows.map(([hz, level]) => [hz, low, level]))
    .line("spectrum", rows)
    .drawIn(byId("spectrum"));
}
