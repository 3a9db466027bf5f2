// Small SVG charts. Marks are drawn in a stretched square and labels are placed by percentage, so a
// chart fits any width with no redrawing.

import { short } from "./text.js";

const SIZE = 1000;

function node(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

/** Return an axis with about `most` round ticks, which are `leastStep` or more apart. */
export function axis(low, high, { most = 4, leastStep = 0, label = short } = {}) {
  const rough = Math.max((high - low) / most, leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const ticks = [];
  for (let index = Math.ceil(low / step); index * step <= high; index++) {
    ticks.push([index * step, label(index * step)]);
  }
  return { low, high, ticks };
}

/** Return an axis with no ticks. */
export const bare = (low, high) => ({ low, high, ticks: [] });

/** Return an axis that ends at the last point, and grows with the history. */
export function timeAxis(points) {
  const high = points.at(-1).time_s;
  const span = Math.max(20, high - points[0].time_s);
  const step = [10, 20, 30, 60, 120].find((seconds) => span / seconds < 3) ?? 120;
  const ticks = [[high, "now"]];
  for (let ago = step; ago <= span; ago += step) {
    ticks.push([high - ago, step < 60 ? `−${ago} s` : `−${ago / 60} min`]);
  }
  return { low: high - span, high, ticks };
}

/** Split rows into the stretches in which no value is missing. */
function stretches(rows) {
  const found = [[]];
  for (const row of rows) {
    if (row.every(Number.isFinite)) found.at(-1).push(row);
    else if (found.at(-1).length) found.push([]);
  }
  return found.filter((stretch) => stretch.length);
}

export class Chart {
  #marks = [];

  constructor(x, y) {
    this.x = x;
    this.y = y;
    this.#add("grid", y.ticks.map(([value]) => this.#through([[x.low, value], [x.high, value]])));
    if (x.ticks.length) this.#add("axis", [this.#through([[x.low, y.low], [x.high, y.low]])]);
  }

  #across = (value) => (value - this.x.low) / (this.x.high - this.x.low);
  #down = (value) => (this.y.high - value) / (this.y.high - this.y.low);

  #through(rows) {
    const place = ([x, y]) => `${(SIZE * this.#across(x)).toFixed(1)} ${(SIZE * this.#down(y)).toFixed(1)}`;
    return `M${rows.map(place).join(" ")}`;
  }

  #add(kind, pieces) {
    this.#marks.push(node("path", { class: kind, d: pieces.join("") }));
    return this;
  }

  /** Rows are [x, y]. A lone one shows as a dot. */
  line(kind, rows) {
    return this.#add(`line ${kind}`, stretches(rows).map((part) => `${this.#through(part)}h0`));
  }

  level(kind, y) {
    return this.#add(`dashed ${kind}`, [this.#through([[this.x.low, y], [this.x.high, y]])]);
  }

  /** Rows are [x, low, high]. */
  band(kind, rows) {
    const outline = (part) => [...part, ...part.map(([x, , high]) => [x, high]).reverse()];
    return this.#add(`fill ${kind}`, stretches(rows).map((part) => `${this.#through(outline(part))}Z`));
  }

  /** Rows are [left, right, bottom, top]; the last two default to the whole height. */
  boxes(kind, rows) {
    const corners = ([left, right, bottom = this.y.low, top = this.y.high]) =>
      [[left, bottom], [left, top], [right, top], [right, bottom]];
    return this.#add(`fill ${kind}`, rows.map((row) => `${this.#through(corners(row))}Z`));
  }

  /** Name the vertical unit, above the top left corner. */
  unit(text) {
    this.unitText = text;
    return this;
  }

  drawIn(svg) {
    const anchor = (share) => (share > 0.96 ? "end" : "middle");
    const below = ([value, text]) => {
      const share = this.#across(value);
      return node("text", { x: `${100 * share}%`, y: "100%", dy: 16, "text-anchor": anchor(share) }, text);
    };
    const beside = ([value, text]) =>
      node("text", { x: -5, y: `${100 * this.#down(value)}%`, dy: 4, "text-anchor": "end" }, text);
    svg.replaceChildren(
      node("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none" }, ...this.#marks),
      ...this.x.ticks.map(below),
      ...this.y.ticks.map(beside),
      node("text", { x: 3, y: -4 }, this.unitText ?? ""),
    );
  }
}
