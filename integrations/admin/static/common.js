"use strict";
// Text from the server goes into the page only through textContent, and never into a chart, which would parse it.

const $ = (id) => document.getElementById(id);
const PAGE_SIZE = 25;
const session = { token: sessionStorage.getItem("token"), view: null, place: {}, about: null, keys: [] };

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.map((child) => child ?? ""));
  return node;
}

function button(label, action, className = "quiet") {
  return Object.assign(element("button", className, label), { type: "button", onclick: action });
}

// Writing the same text again would undo a selection, and have a screen reader repeat it.
function write(place, text) {
  if (place.textContent !== text) place.textContent = text;
}

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const withoutBlanks = (fields) => Object.fromEntries(Object.entries(fields).filter(([, value]) => value));
const query = (fields) => String(new URLSearchParams(withoutBlanks(fields)));
const badge = (text, tone = "") => element("span", `badge ${tone}`, text);
const lines = (...parts) => element("div", "lines", ...parts.filter(Boolean).map((part) => element("div", "", part)));
const aside = (text) => element("span", "hint", text);
const paragraph = (...parts) => element("p", "", ...parts);

// A place is what the address holds. It alone says what is shown, and every place keeps the time zone.
const here = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const addressOf = (place) => `#${query({ view: place.view, time_zone: session.place.time_zone, ...place })}`;
const link = (text, place, className = "") => Object.assign(element("a", className, text), { href: addressOf(place) });

function go(place) {
  location.hash = addressOf(place);
}

// Enough to find the focused control again after it has been drawn anew.
function focusMark(node = document.activeElement) {
  const row = node.closest("[data-key]")?.dataset.key;
  return { node, row, label: node.textContent, region: node.parentElement?.closest("[id]") };
}

function returnFocus({ node, row, label, region }) {
  if (node.isConnected || !region) return node.focus({ preventScroll: true });
  const line = [...region.querySelectorAll("[data-key]")].find((each) => each.dataset.key === row);
  const scope = row === undefined ? region : line;
  const controls = [...(scope?.querySelectorAll("a, button:enabled") ?? [])];
  const control = controls.find((each) => each.textContent === label) ?? controls.at(line ? 0 : -1);
  if (!control) region.tabIndex = -1;
  (control ?? region).focus({ preventScroll: true });
}

function fill(place, ...children) {
  const mark = place.contains(document.activeElement) && focusMark();
  place.replaceChildren(...children.filter(Boolean));
  if (mark) returnFocus(mark);
}

const drawnFrom = new WeakMap();

// Each column is [heading, class, how to get its cell from a row]. With `placeOf`, a click on a row goes there.
// `total` is a last row. What `below` holds follows the table. A table that has not changed is left alone.
function table(place, rows, columns, { empty, placeOf, total, below }) {
  const heading = ([text, kind]) => element("th", kind.includes("number") ? "number" : "", text || element("span", "unseen", "Actions"));
  const lineOf = (row) => {
    const line = element("tr", "");
    for (const [text, kind, cell] of columns) line.appendChild(element("td", kind, cell(row))).dataset.heading = text;
    line.dataset.key = row.id ?? row.key ?? row.route ?? "";
    return line;
  };
  const opening = (line, row) => Object.assign(line, {
    className: "opens",
    onclick: ({ target }) => target.closest("a, button") || !getSelection().isCollapsed || go(placeOf(row)),
  });
  const body = rows.map((row) => (placeOf ? opening(lineOf(row), row) : lineOf(row)));
  const grid = element("table", "", element("thead", "", element("tr", "", ...columns.map(heading))), element("tbody", "", ...body));
  if (total) grid.append(element("tfoot", "", lineOf(total)));
  const parts = [rows.length ? element("div", "scroll", grid) : element("p", "empty", empty), below].filter(Boolean);

  const source = JSON.stringify([rows, addressOf(session.place), parts.map((part) => part.outerHTML)]);
  if (drawnFrom.get(place) === source) return;
  drawnFrom.set(place, source);
  const scrolled = place.firstChild?.scrollLeft ?? 0;
  fill(place, ...parts);
  place.firstChild.scrollLeft = scrolled;
}

// Each of `earlier` and `later` is a place, or false where there is no such page.
function pager(summary, earlier, later) {
  const turn = (label, place) => Object.assign(button(label, () => go(place), ""), { disabled: !place });
  return element("div", "bar pager", aside(summary), element("div", "actions", turn("Previous", earlier), turn("Next", later)));
}

// For a list whose offset the address holds under `name`.
function offsetPager(name, total) {
  const offset = offsetOf(name);
  if (total <= PAGE_SIZE && !offset) return null;
  const end = Math.min(total, offset + PAGE_SIZE);
  const from = (start) => ({ ...session.place, [name]: Math.max(0, start) });
  const summary = offset < total ? `${count(offset + 1)}–${count(end)} of ${count(total)}` : `Past the last of ${count(total)}`;
  return pager(summary, offset > 0 && from(Math.min(offset, total) - PAGE_SIZE), end < total && from(end));
}

const offsetOf = (name) => Math.max(0, Number.parseInt(session.place[name]) || 0);

// Each is [label, value]. Those with no value are left out.
const facts = (pairs) => element("dl", "", ...pairs.filter(([, value]) => value).flatMap(([label, value]) => [element("dt", "", label), element("dd", "", value)]));

// Says whether it could. The text is left selected, for a browser that keeps the clipboard from the page.
async function copyText(place, control) {
  getSelection().selectAllChildren(place);
  const writing = navigator.clipboard?.writeText(place.textContent) ?? Promise.reject();
  const isCopied = await writing.then(() => true, () => document.execCommand("copy"));
  control.textContent = isCopied ? "Copied" : "Selected: copy it yourself";
  setTimeout(() => (control.textContent = "Copy"), 2000);
  return isCopied;
}
