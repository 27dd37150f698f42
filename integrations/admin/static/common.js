"use strict";
// Text from the server goes into the page only through textContent, and never into a chart, which would parse it.

const $ = (id) => document.getElementById(id);
const PAGE_SIZE = 25;
const root = location.pathname.replace(/\/dashboard\/?$/, "");
const session = { token: sessionStorage.getItem("token"), view: null, place: {}, about: null, chartsMissing: "" };

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.map((child) => child ?? ""));
  return node;
}

function button(label, action, className = "quiet") {
  return Object.assign(element("button", className, label), { type: "button", onclick: action });
}

function complain(message, place = $("problem")) {
  place.textContent = message;
  place.hidden = !message;
}

async function send(path, method = "GET", body) {
  const response = await fetch(root + path, { method, body, headers: { authorization: `Bearer ${session.token}` } });
  if (response.status === 401) signOut("That token was not accepted.");
  if (!response.ok) {
    const answer = await response.json().catch(() => null);
    throw new Error(answer?.error?.message ?? `The server answered ${response.status}.`);
  }
  return response;
}

const api = async (path, body) => (await send(path, body ? "POST" : "GET", JSON.stringify(body))).json();

// Runs an action, and shows what went wrong with it.
const guarded = (action) => async (...given) => {
  try {
    await action(...given);
    if (session.token) complain(session.chartsMissing);
  } catch (error) {
    if (session.token) complain(error instanceof TypeError ? "The server cannot be reached." : error.message);
  }
};

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const withoutBlanks = (fields) => Object.fromEntries(Object.entries(fields).filter(([, value]) => value));
const query = (fields) => String(new URLSearchParams(withoutBlanks(fields)));
const link = (text, place, className = "") => Object.assign(element("a", className, text), { href: `#${query(place)}` });
const badge = (text, tone = "") => element("span", `badge ${tone}`, text);
const lines = (...parts) => element("div", "lines", ...parts.filter(Boolean).map((part) => element("div", "", part)));
const aside = (text) => element("span", "hint", text);

function go(place) {
  location.hash = query(place);
}

// Each column is [heading, class, how to get its cell from a row]. With `placeOf`, a click on a row goes there.
function table(place, rows, columns, whenEmpty, placeOf) {
  const scrolled = place.firstChild?.scrollLeft ?? 0;
  const headings = element("tr", "", ...columns.map(([heading, kind]) => element("th", kind.includes("number") ? "number" : "", heading)));
  const body = rows.map((row) => {
    const line = element("tr", placeOf ? "opens" : "", ...columns.map(([, kind, cell]) => element("td", kind, cell(row))));
    if (placeOf) line.onclick = ({ target }) => target.closest("a, button") || !getSelection().isCollapsed || go(placeOf(row));
    return line;
  });
  place.replaceChildren(rows.length ? element("div", "scroll", element("table", "", headings, ...body)) : element("p", "empty", whenEmpty));
  place.firstChild.scrollLeft = scrolled;
}

// Each of `earlier` and `later` is an action, or false where there is no such page.
function pager(summary, earlier, later) {
  const turn = (label, action) => Object.assign(button(label, action || null, ""), { disabled: !action });
  return element("div", "bar pager", aside(summary), element("div", "actions", turn("Previous", earlier), turn("Next", later)));
}

// Each is [label, value]. Those with no value are left out.
const facts = (pairs) => element("dl", "", ...pairs.filter(([, value]) => value).flatMap(([label, value]) => [element("dt", "", label), element("dd", "", value)]));
