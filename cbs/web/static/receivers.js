// The primary user's receivers: those that are protected, and those that are only heard.

import { amount, bitRate, byId, count, fixed, loss, percent, plural, put, spentOf } from "./text.js";

// In the order of what best describes the primary user as a whole.
export const ACTIVITIES = {
  active: { word: "sending", tone: "good" },
  idle: { word: "idle", tone: "quiet" },
  unheard: { word: "not heard", tone: "bad" },
  away: { word: "away", tone: "warn" },
};
const MOST_LIMIT_COLUMNS = 10;

/** Return the activity of the primary user, from those of its receivers. */
export const primaryActivity = (activities) => Object.keys(ACTIVITIES).find((key) => activities.includes(key)) ?? "active";

// A column is its heading, its class, and a function from an item to a cell's text and further classes.
const traffic = (seenBy, state) => [
  ...(state === "observing" ? [] : [["Lost, SUs on", "", (item) => [loss(seenBy(item).sus_on)]]]),
  ["Lost, SUs silent", "", (item) => [loss(seenBy(item).sus_silent)]],
  ["Packets", "", (item) => [count(seenBy(item).sus_on.packets + seenBy(item).sus_silent.packets)]],
];

export function showReceivers({ state, receivers, sus }) {
  const over = (nacks, budget) => (nacks > budget.allowed ? "bad toned" : "");
  const budgets = [
    ["Spent", "", ({ budget }) => [spentOf(budget), over(budget.spent, budget)]],
    ["Worst", "", ({ budget }) => [amount(budget.worst, budget), over(budget.worst, budget)]],
    ["Jams", "", ({ jams }) => [count(jams), jams ? "warn toned" : ""]],
  ];
  const columns = [
    ["Name", "words", ({ name }) => [name, "name"]],
    ["Address", "words", ({ address }) => [address, "soft"]],
    ["Activity", "words", ({ activity, reason }) => [
      ACTIVITIES[activity].word + (reason ? ` (${reason})` : ""),
      `dot ${ACTIVITIES[activity].tone}`,
    ]],
    ...traffic((receiver) => receiver.feedback, state),
    ...(state === "observing" ? [] : budgets),
    ...limitColumns(sus),
  ];
  fill(byId("receivers"), columns, receivers.length > 1 ? receivers : []);
}

/** Return a column of limits for each SU, or for many SUs one that counts those bound. */
function limitColumns(sus) {
  if (sus.length > MOST_LIMIT_COLUMNS) {
    return [["Binds", "", ({ name }) => [plural(sus.filter((su) => su.bound_by === name).length, "SU")]]];
  }
  return sus.map((su, index) => [
    `${su.name}, dBm`,
    "",
    ({ name, limits_dbm }) => [
      limits_dbm[index] === null ? `> ${fixed(su.max_power_dbm, 0)}` : fixed(limits_dbm[index]),
      su.bound_by === name ? "binding" : "soft",
    ],
  ]);
}

export function showThroughput({ receivers }) {
  const rate = (key) => ({ throughput }) => [bitRate(throughput[key])];
  const kept = ({ throughput: { share }, budget }) =>
    share === null ? ["–"] : [percent(share), share < budget.protection ? "warn toned" : ""];
  const columns = [
    ["Name", "words", ({ name }) => [name, "name"]],
    ["Throughput", "", rate("throughput_bps")],
    ["Unaided", "soft", rate("unaided_throughput_bps")],
    ["Rate", "", rate("rate_bps")],
    ["Unaided", "soft", rate("unaided_rate_bps")],
    ["Kept", "", kept],
  ];
  fill(byId("throughput"), columns, receivers.filter((receiver) => receiver.throughput));
}

export function showUnprotected({ state, unprotected }) {
  const columns = [
    ["Address", "words", ({ address }) => [address || "unknown"]],
    ["From", "words", ({ transmitter }) => [transmitter || "any", "soft"]],
    ...traffic((heard) => heard, state),
  ];
  fill(byId("unprotected"), columns, unprotected);
}

/** Show a section's table, or hide the section if it has no row. Cells are kept, so text can be selected. */
function fill(section, columns, items) {
  section.hidden = !items.length;
  const write = (part, name, rows) =>
    children(section.querySelector(part), "tr", rows.length).forEach((row, down) =>
      children(row, name, columns.length).forEach((cell, across) => {
        const [text, classes = ""] = rows[down][across];
        put(cell, text);
        cell.className = `${columns[across][1]} ${classes}`;
      }));
  write("thead", "th", [columns.map(([heading]) => [heading])]);
  write("tbody", "td", items.map((item) => columns.map(([, , cell]) => cell(item))));
}

/** Give an element just so many children, and return them. */
function children(parent, name, wanted) {
  while (parent.children.length > wanted) parent.lastElementChild.remove();
  while (parent.children.length < wanted) parent.append(document.createElement(name));
  return [...parent.children];
}
