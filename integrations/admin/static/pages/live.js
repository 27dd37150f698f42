const SPANS = { "15 minutes": "15m", "24 hours": "24h", Today: "today", "30 days": "30d" };
const STEP_FORMATS = { "10s": "%H:%M:%S", "15m": "%e %b %H:%M", hour: "%e %b %H:%M", day: "%e %b %Y", month: "%b %Y" };
const ROUTES_SHOWN = 50;
const live = { engines: new Map(), history: 300, isPointedAt: false, drawnFor: null };

function timeAxis({ step, times }) {
  const axis = { type: "date", hoverformat: STEP_FORMATS[step] };
  if (step === "day") return { ...axis, tickformat: "%e %b", tick0: times[0], dtick: 86_400_000 * Math.ceil(times.length / 5) };
  if (step === "month") return { ...axis, tickformat: "%b %Y", tick0: times[0], dtick: `M${Math.ceil(times.length / 4)}` };
  return { ...axis, tickformat: step === "hour" && times.length > 25 ? "%e %b %H:%M" : "%H:%M" };
}

function drawSales(series) {
  const { times, quotes, totalPayments } = series;
  const quoted = quotes && sum(quotes);
  write($("total-revenue"), money(series.totalRevenue));
  write($("total-refunded"), money(series.totalRefunded));
  write($("total-net"), money(series.totalNet));
  write($("total-payments"), count(totalPayments));
  write($("total-quotes"), quotes ? count(quoted) : "Not kept");
  const isOfAllMoney = (session.place.money ?? "all") === "all"; // as quotes are
  write($("conversion"), quoted && isOfAllMoney ? `${Math.min(100, (100 * totalPayments) / quoted).toFixed(1)}%` : "–");

  const x = timeAxis(series);
  const bars = (name, y, tone) => ({ name, type: "bar", x: times, y, marker: { color: colour(tone) } });
  const refunds = Number(series.totalRefunded) ? [bars("Refunded", series.refunded.map((amount) => -amount), "red")] : [];
  chart($("revenue-chart"), [bars("Revenue", series.revenue.map(Number), "green"), ...refunds], { x, y: MONEY_AXIS, barmode: "relative", whenFlat: "No revenue in this period." });
  const asked = quotes ? [area("Quotes", times, quotes, "grey")] : [];
  chart($("funnel-chart"), [...asked, area("Payments", times, series.payments, "blue")], { x, whenFlat: "No quotes or payments in this period." });
}

// As other pages' addresses have it.
function periodOf({ edges, step }) {
  const isOfDays = !["10s", "15m"].includes(step);
  const [since, until] = [edges[0], edges.at(-1)].map((edge) => (isOfDays ? wallClock(edge).slice(0, 10) : wallClock(edge).replace(" ", "T")));
  return { since, until, money: session.place.money };
}

function drawRoutes(series) {
  const [routes, period] = [series.routes, periodOf(series)];
  const others = routes.length - ROUTES_SHOWN;
  table($("by-route"), routes.slice(0, ROUTES_SHOWN), [
    ["Route", "wide", (row) => link(row.route, { view: "payments", route: row.route, ...period })],
    ["Payments", "number named", (row) => count(row.payments)],
    ["Revenue", "number named", (row) => money(row.revenue)],
    ["Refunded", "number named", (row) => money(row.refunded)],
  ], { empty: "No sales in this period.", below: others > 0 && paragraph(link(`${plural(others, "more route")}, in the report`, { view: "report", by: "route", ...period })) });
}

function drawDeclines({ declines }) {
  table($("declines"), declines, [
    ["Reason", "mono", (row) => row.reason],
    ["Times", "number", (row) => count(row.count)],
  ], { empty: "None on record for this period." });
}

function drawEngines(engines, now) {
  for (const [name, { card }] of live.engines) {
    if (engines.some((engine) => engine.name === name)) continue;
    card.remove();
    live.engines.delete(name);
  }
  for (const engine of engines) drawEngine(engine, now);
}

function drawEngine(engine, now) {
  if (!live.engines.has(engine.name)) {
    const view = { state: element("span", "hint"), plot: element("div", "chart"), samples: [] };
    view.card = element("div", "card", element("div", "bar", element("h3", "", `Surge price: ${engine.name}`), view.state), view.plot);
    $("engines").append(view.card);
    live.engines.set(engine.name, view);
  }
  const { state, plot, samples } = live.engines.get(engine.name);
  samples.push({ ...engine, now });
  samples.splice(0, samples.length - live.history);
  const { capacity } = engine.config;
  const held = capacity ? ` of ${capacity} · ${count(engine.served)} served · ${count(engine.turnedAway)} turned away` : "";
  write(state, `${engine.tier.name} · demand ${count(engine.demand)}${held} · ${dollars(engine.smoothedPrice)}`);
  const of = (key) => samples.map((sample) => sample[key]);
  const times = of("now").map(wallClock);
  const range = [Math.min(samples[0].now, now - 30), now].map(wallClock);
  chart(plot, [
    area("Demand", times, of("demand"), "grey", { yaxis: "y2" }),
    capacity
      ? line("Capacity", times, times.map(() => parseFloat(capacity)), "amber", { yaxis: "y2", line: { dash: "dot" } })
      : line("Raw", times, of("rawPrice"), "amber", { line: { dash: "dot" } }),
    line(capacity ? "Price" : "Smoothed", times, of("smoothedPrice"), "blue"),
  ], { x: { type: "date", tickformat: "%H:%M:%S", range }, y: MONEY_AXIS, y2: { tickformat: "d", range: [0, 2 * Math.max(2, parseFloat(capacity ?? 0), ...of("demand"))] } });
}

// Nothing may move under the pointer, the keyboard's focus or a selection.
function isInUse() {
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && $("lists").contains(selection.anchorNode);
  return live.isPointedAt || isSelected || $("lists").querySelector("a:focus-visible");
}

async function refreshLive(place, isNewPlace) {
  const { since, until } = place;
  const span = since || until ? "period" : place.span ?? "15m";
  const choices = Object.fromEntries(Object.entries(SPANS).map(([label, each]) => [label, { view: "live", span: each, money: place.money }]));
  showChoices($("spans"), choices, (choice) => choice.span === span);
  if (isNewPlace) showDates($("period"), place);

  const data = await load(`/dashboard/live?${query({ span, since, until, money: place.money, time_zone: zoneOf(place) })}`);
  drawSales(data.series);
  showMoney($("live-money"), data.series.totalRevenue, data.series.totalTestRevenue);
  showUncollected($("live-uncollected"), { collected: data.series.totalCollected, uncollected: data.series.totalUncollected });
  drawEngines(data.engines, data.now);
  const isHeld = live.drawnFor === place && Boolean(isInUse());
  $("paused").hidden = !isHeld;
  if (isHeld) return;
  live.drawnFor = place;
  $("attention").href = addressOf({ view: "payments", attention: true });
  $("attention").hidden = !data.attention;
  write($("attention-count"), `${plural(data.attention, "payment")} need${data.attention === 1 ? "s" : ""} attention`);
  $("all-payments").href = addressOf({ view: "payments" });
  paymentTable($("recent"), data.recent, { empty: "No payments yet. They appear here as they happen." }, {});
  drawRoutes(data.series);
  drawDeclines(data.series);
}

followBoxes($("period"), (dates) => ({ view: "live", money: here().money, ...dates }));
$("lists").onpointerenter = () => (live.isPointedAt = true);
$("lists").onpointerleave = () => (live.isPointedAt = false);
