// Figures as people read them, and the only way that text enters the page.

export const byId = (id) => document.getElementById(id);

/** Set an element's text. An unchanged one is left alone, so that it can be selected. */
export function put(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Show an element with this text, or hide it if there is none. */
export function putOrHide(element, text) {
  put(element, text);
  element.hidden = !text;
}

export const count = (value) => value.toLocaleString("en-US");
export const fixed = (value, digits = 1) => value.toFixed(digits).replace(/^-(?=.*[1-9])/, "−").replace("-", "");
export const short = (value) => String(Number(value.toPrecision(7))).replace("-", "−");
export const percent = (share) => `${fixed(100 * share)}%`;
export const loss = ({ packets, nacks }) => (packets ? percent(nacks / packets) : "–");
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

/** Return the SI prefix that suits a value, and its size. */
export function prefix(value) {
  const known = [["G", 1e9], ["M", 1e6], ["k", 1e3]];
  return known.find(([, size]) => Math.abs(value) >= size) ?? ["", 1];
}

export function withUnit(value, unit, digits = 7) {
  const [letter, size] = prefix(value);
  return `${short(Number((value / size).toPrecision(digits)))} ${letter}${unit}`;
}

export function duration(seconds) {
  const whole = (size) => Math.floor(seconds / size);
  if (seconds < 120) return `${whole(1)} s`;
  if (seconds < 7200) return `${whole(60)} min`;
  return seconds < 172800 ? `${whole(3600)} h ${whole(60) % 60} min` : `${whole(86400)} days`;
}

export const bitRate = (bps) => (bps === null ? "–" : withUnit(bps, "bit/s", 3));

/** Return a count of a budget's units: NACKs, or milliseconds where throughput is protected. */
export const inUnits = (value, { slot_s }) => (slot_s ? Math.round(1000 * slot_s * value) : value);
export const amount = (value, budget) => count(inUnits(value, budget)) + (budget.slot_s ? " ms" : "");
export const spentOf = (budget) => `${count(inUnits(budget.spent, budget))} of ${amount(budget.allowed, budget)}`;
