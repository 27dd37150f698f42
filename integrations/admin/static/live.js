const live = { span: "15m", engines: new Map(), history: 300 };

function drawSales(series) {
  const times = series.times.map((seconds) => new Date(seconds * 1000));
  const [quotes, payments] = [sum(series.quotes), sum(series.payments)];
  const x = { tickformat: live.span === "30d" ? "%e %b" : "%H:%M" };
  $("total-revenue").textContent = dollars(series.totalRevenue);
  $("total-payments").textContent = count(payments);
  $("total-quotes").textContent = count(quotes);
  $("conversion").textContent = quotes ? `${Math.min(100, (100 * payments) / quotes).toFixed(1)}%` : "–";
  chart($("revenue-chart"), [{ name: "Revenue", type: "bar", x: times, y: series.revenue, marker: { color: colour("green") } }], { x, y: MONEY_AXIS, whenFlat: "No revenue in this period." });
  chart($("funnel-chart"), [area("Quotes", times, series.quotes, "grey"), area("Payments", times, series.payments, "blue")], { x, whenFlat: "No quotes in this period." });

  const shares = series.routes.slice(0, 6).map(({ route, revenue, payments: sales }) => {
    const bar = element("i");
    bar.style.width = `${(100 * revenue) / (series.routes[0].revenue || 1)}%`;
    const share = element("div", "share", element("span", "", route), element("span", "number", dollars(revenue)), bar);
    return Object.assign(share, { title: `${route}: ${count(sales)} payments` });
  });
  $("by-route").replaceChildren(...(shares.length ? shares : [element("p", "empty", "No sales in this period.")]));
}

function drawEngine(engine, now) {
  if (!live.engines.has(engine.name)) {
    const view = { state: element("span", "hint"), plot: element("div", "chart"), samples: [] };
    $("engines").append(element("div", "card", element("div", "bar", element("h3", "", `Surge price: ${engine.name}`), view.state), view.plot));
    live.engines.set(engine.name, view);
  }
  const { state, plot, samples } = live.engines.get(engine.name);
  samples.push({ ...engine, time: new Date(now * 1000) });
  samples.splice(0, samples.length - live.history);
  state.textContent = `${engine.tier.name} · demand ${count(engine.demand)} · ${dollars(engine.smoothedPrice)}`;
  const of = (key) => samples.map((sample) => sample[key]);
  const start = Math.min(samples[0].time, now * 1000 - 30000);
  chart(plot, [
    area("Demand", of("time"), of("demand"), "grey", { yaxis: "y2" }),
    line("Raw", of("time"), of("rawPrice"), "amber", { line: { dash: "dot" } }),
    line("Smoothed", of("time"), of("smoothedPrice"), "blue"),
  ], { x: { type: "date", tickformat: "%H:%M:%S", range: [new Date(start), new Date(now * 1000)] }, y: MONEY_AXIS, y2: { tickformat: "d", range: [0, 2 * Math.max(2, ...of("demand"))] } });
}

const refreshLive = guarded(async () => {
  const data = await api(`/dashboard/live?span=${live.span}`);
  if (session.view !== "live") return;
  for (const choice of $("spans").children) choice.ariaCurrent = choice.dataset.span === live.span;
  drawSales(data.series);
  for (const engine of data.engines) drawEngine(engine, data.now);
  $("attention").hidden = !data.attention;
  $("attention-count").textContent = `${plural(data.attention, "payment")} need${data.attention === 1 ? "s" : ""} attention`;
  if (!getSelection().isCollapsed) return; // redrawing the table would take away what is being copied
  paymentTable($("recent"), data.recent, "No payments yet. They appear here as they happen.");
});

$("spans").onclick = ({ target }) => {
  live.span = target.dataset.span ?? live.span;
  refreshLive();
};
