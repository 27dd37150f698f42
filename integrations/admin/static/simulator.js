const simulation = { run: null, playing: true, requested: 0 };

function addTier(threshold, multiplier) {
  const field = (value, label) => Object.assign(element("input"), { type: "number", min: 0, step: "any", required: true, value, ariaLabel: label });
  const row = element("div", "tier", field(threshold, "Demand"), field(multiplier, "Multiplier"));
  const remove = button("×", () => {
    row.remove();
    runSimulation();
  });
  row.append(Object.assign(remove, { ariaLabel: "Remove this tier" }));
  $("tiers").append(row);
}

const readTiers = () => [...$("tiers").children].map((row) => [...row.querySelectorAll("input")].map((input) => Number(input.value)));

const runSimulation = guarded(async () => {
  if (!$("scenario").reportValidity()) return;
  const form = Object.fromEntries(new FormData($("scenario")));
  const ticket = ++simulation.requested;
  const run = await api("/dashboard/simulate", { ...form, tiers: readTiers() });
  if (ticket !== simulation.requested) return;
  simulation.run = run;
  $("yaml").textContent = run.yaml;
  $("moment").max = run.rows.length - 1;
  drawSimulation();
});

function drawSimulation() {
  if (!simulation.run || session.view !== "simulator") return;
  const { rows, config } = simulation.run;
  const past = rows.slice(0, Number($("moment").value) + 1);
  const now = past.at(-1);
  const of = (key) => past.map((row) => row[key]);
  const top = (...keys) => ({ range: [0, 1.08 * Math.max(...rows.flatMap((row) => keys.map((key) => row[key])))] });
  const [seconds, x] = [of("second"), { range: [0, rows.length - 1], ticksuffix: " s" }];
  $("sim-price").textContent = dollars(now.price);
  $("sim-tier").textContent = `Demand: ${now.tier}`;
  $("sim-demand").textContent = count(now.demand);
  $("sim-revenue").textContent = dollars(now.revenue);
  $("sim-flat").textContent = dollars(now.flatRevenue);
  $("sim-time").textContent = `${now.second + 1} of ${rows.length} s`;
  $("play").textContent = simulation.playing ? "Pause" : "Play";

  chart($("sim-price-chart"), [
    line("Raw", seconds, of("raw"), "amber", { line: { dash: "dot" } }),
    line("Smoothed", seconds, of("price"), "blue"),
  ], { x, y: { ...MONEY_AXIS, ...top("raw", "price") } });
  chart($("sim-demand-chart"), [
    line("Demand", seconds, of("demand"), "blue"),
    area("Per second", seconds, of("requests"), "grey", { yaxis: "y2", line: { width: 1 } }),
  ], { x, y: top("demand"), y2: top("requests") });
  chart($("sim-revenue-chart"), [
    area("With surge", seconds, of("revenue"), "green"),
    line("Flat price", seconds, of("flatRevenue"), "grey"),
  ], { x, y: { ...MONEY_AXIS, ...top("revenue", "flatRevenue") } });

  const peak = Math.max(...rows.map((row) => row.demand));
  const end = 1.1 * Math.max(peak, 1, (config.tiers.find((tier) => tier.threshold > peak) ?? config.tiers.at(-1)).threshold);
  const corners = [{ ...config.tiers[0], threshold: 0 }, ...config.tiers, { ...config.tiers.at(-1), threshold: Math.max(end, config.tiers.at(-1).threshold) }];
  chart($("sim-curve-chart"), [
    line("Curve", corners.map((tier) => tier.threshold), corners.map((tier) => tier.multiplier * config.basePrice), "amber"),
    { name: "Now", type: "scatter", mode: "markers", cliponaxis: false, x: [now.demand], y: [now.raw], marker: { color: colour("blue"), size: 12 } },
  ], { x: { range: [0, end], title: { text: "Demand", standoff: 4 } }, y: MONEY_AXIS, hovermode: "closest" });
}

function advanceSimulation() {
  if (!simulation.playing || !simulation.run || session.view !== "simulator") return;
  const slider = $("moment");
  slider.value = Number(slider.value) + Math.ceil(simulation.run.rows.length / 180);
  simulation.playing = slider.value !== slider.max;
  drawSimulation();
}

for (const [threshold, multiplier] of [[0, 1], [50, 1.5], [200, 2.5], [1000, 5], [5000, 10]]) addTier(threshold, multiplier);
$("scenario").onsubmit = (event) => event.preventDefault();
$("scenario").onchange = ({ target }) => {
  if (target.name === "pattern") {
    $("moment").value = 0;
    simulation.playing = true;
  }
  runSimulation();
};
$("add-tier").onclick = () => {
  const [threshold, multiplier] = readTiers().at(-1) ?? [0, 0];
  addTier(threshold * 2 || 10, multiplier + 1);
  runSimulation();
};
$("moment").oninput = () => {
  simulation.playing = false;
  drawSimulation();
};
$("play").onclick = () => {
  if ($("moment").value === $("moment").max) $("moment").value = 0;
  simulation.playing = !simulation.playing;
  drawSimulation();
};
$("copy").onclick = async () => {
  getSelection().selectAllChildren($("yaml")); // all that can be done where the page may not use the clipboard
  await navigator.clipboard?.writeText($("yaml").textContent).then(() => ($("copy").textContent = "Copied"), () => {});
  setTimeout(() => ($("copy").textContent = "Copy"), 1500);
};
