const charts = { loading: null, waiting: new Map() };

// The library is large, so figures do not wait for it. A script tag cannot send the token, so it is run from memory.
async function loadCharts() {
  if (!session.about.hasCharts) return;
  charts.loading ??= send("/dashboard/plotly.js", { read: (response) => response.blob(), patient: true }).then((file) =>
    new Promise((onload) => document.head.append(Object.assign(element("script"), { src: URL.createObjectURL(file), onload }))));
  await charts.loading.catch((error) => {
    charts.loading = null;
    throw error;
  });
  for (const draw of charts.waiting.values()) draw();
  charts.waiting.clear();
}

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function line(name, x, y, tone, more = {}) {
  return { name, x, y, type: "scatter", mode: "lines", ...more, line: { color: colour(tone), width: 2, ...more.line } };
}

const area = (name, x, y, tone, more = {}) => line(name, x, y, tone, { fill: "tozeroy", fillcolor: `${colour(tone)}30`, ...more });
const MONEY_AXIS = { isMoney: true };

// Cents at least, and as many more digits as tell the ticks apart.
function withMoneyFormat({ isMoney, ...axis }, traces) {
  if (!isMoney) return axis;
  const top = axis.range?.[1] ?? Math.max(...traces.filter((trace) => !trace.yaxis).flatMap((trace) => trace.y));
  const digits = Math.min(7, Math.max(2, Math.ceil(-Math.log10(top / 5))));
  return { ...axis, tickformat: `$,.${digits}f`, hoverformat: `$,.${top < 1 ? digits + 1 : 2}f` };
}

function chart(place, traces, { x = {}, y = {}, y2, whenFlat, ...more } = {}) {
  if (!window.Plotly) {
    charts.waiting.set(place, () => chart(place, traces, { x, y, y2, whenFlat, ...more }));
    if (!session.about.hasCharts) fill(place, element("p", "empty", "Charts need the dashboard extra; install x402-pricing[dashboard]."));
    return;
  }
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
    yaxis: { ...vertical, ...withMoneyFormat(y, traces), visible: !flat, ...(flat && { range: [0, 1] }) },
    ...(y2 && { yaxis2: { ...vertical, overlaying: "y", side: "right", showgrid: false, tickmode: "auto", ...y2 } }),
    ...more,
  }, { displayModeBar: false, responsive: true });
}
