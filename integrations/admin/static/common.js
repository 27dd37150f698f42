"use strict";
// Text from the server goes into the page only through textContent, and never into a chart, which would parse it.

const $ = (id) => document.getElementById(id);
const root = location.pathname.replace(/\/dashboard\/?$/, "");
const session = { token: sessionStorage.getItem("token"), view: null, chartsMissing: "" };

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

const dollars = (amount) =>
  Number(amount).toLocaleString("en-US", { style: "currency", currency: "USD", maximumFractionDigits: Math.abs(amount) < 1 ? 6 : 2 });
const count = (number) => number.toLocaleString("en-US");
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// Each column is [heading, class, how to get its cell from a row].
function table(place, rows, columns, whenEmpty) {
  const scrolled = place.firstChild?.scrollLeft ?? 0;
  const headings = element("tr", "", ...columns.map(([heading, kind]) => element("th", kind === "number" ? kind : "", heading)));
  const lines = rows.map((row) => element("tr", "", ...columns.map(([, kind, cell]) => element("td", kind, cell(row)))));
  place.replaceChildren(rows.length ? element("div", "scroll", element("table", "", headings, ...lines)) : element("p", "empty", whenEmpty));
  place.firstChild.scrollLeft = scrolled;
}

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function line(name, x, y, tone, more = {}) {
  return { name, x, y, type: "scatter", mode: "lines", ...more, line: { color: colour(tone), width: 2, ...more.line } };
}

const area = (name, x, y, tone, more = {}) => line(name, x, y, tone, { fill: "tozeroy", fillcolor: `${colour(tone)}30`, ...more });
const MONEY_AXIS = { tickformat: "$,.6~f", hoverformat: "$,.6~f" };

function chart(place, traces, { x = {}, y = {}, y2, whenFlat, ...more } = {}) {
  if (!window.Plotly) return;
  const axis = { gridcolor: colour("line"), zeroline: false, automargin: true, fixedrange: true, nticks: 5 };
  const vertical = { ...axis, rangemode: "tozero", ticklabelstandoff: 6 };
  const flat = traces.every((trace) => trace.y.every((value) => !value));
  Plotly.react(place, traces, {
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("soft"), family: "system-ui, sans-serif", size: 11 },
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("text") } },
    hovermode: "x unified",
    margin: { l: 8, r: 12, t: 4, b: 8 },
    showlegend: traces.length > 1 && !flat,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal", entrywidth: 0 },
    annotations: flat && whenFlat ? [{ text: whenFlat, xref: "paper", yref: "paper", showarrow: false, font: { size: 14 } }] : [],
    xaxis: { ...axis, showgrid: false, showline: true, linecolor: colour("line"), tickangle: 0, ticklabelstandoff: 4, ...x },
    yaxis: { ...vertical, ...y, visible: !flat, ...(flat && { range: [0, 1] }) },
    ...(y2 && { yaxis2: { ...vertical, overlaying: "y", side: "right", showgrid: false, tickmode: "auto", ...y2 } }),
    ...more,
  }, { displayModeBar: false, responsive: true });
}
