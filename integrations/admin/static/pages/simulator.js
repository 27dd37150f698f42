const simulation = { run: null, playing: true, requested: 0 };

const DEFAULT_TIERS = [[0, 1], [50, 1.5], [200, 2.5], [1000, 5], [5000, 10]];
const COMPARED = { capacity: "Holding the capacity", curve: "On the curve", flat: "Flat" };
const NUMBER = { type: "number", step: "any", required: true };

function nextTier() {
  const [threshold, multiplier] = tiers.read().at(-1) ?? [0, 0];
  return [threshold * 2 || 10, Number(multiplier) + 1];
}

const tiers = rows("tier", DEFAULT_TIERS, ([threshold, multiplier] = nextTier()) => [
  input(threshold, { ...NUMBER, min: 0, ariaLabel: "Demand", rule: "Give each tier a demand of its own, from 0 up." }),
  input(multiplier, { ...NUMBER, min: 0.000001, ariaLabel: "Multiplier", rule: "Write a multiplier above 0." }),
]);

// What is shown belongs to settings that are no longer on the screen.
function forgetSimulation() {
  simulation.run = null;
  simulation.requested++;
  write($("yaml"), "");
  write($("capacity-yaml"), "");
  $("simulation").classList.add("outdated");
}

async function runSimulation() {
  forgetSimulation();
  const ticket = simulation.requested;
  const demands = [...$("tiers").querySelectorAll(".row input:first-child")];
  for (const box of demands) box.setCustomValidity(demands.find((each) => each.valueAsNumber === box.valueAsNumber) === box ? "" : "Repeated");
  if (firstWrongField($("scenario"))) return;
  const form = Object.fromEntries(new FormData($("scenario")));
  if (!demands.length) throw new Failure("", { param: "tiers" });
  const run = await load("/dashboard/simulate", { ...form, tiers: tiers.read().map((tier) => tier.map(Number)) }).finally(() => {
    if (ticket !== simulation.requested) throw OVERTAKEN;
  });
  simulation.run = run;
  $("simulation").classList.remove("outdated");
  write($("yaml"), run.yaml);
  write($("capacity-yaml"), run.capacityYaml);
  $("sim-rigid").hidden = Number(form.elasticity) > 0;
  $("moment").max = run.rows.length - 1;
  drawSimulation();
}

function drawSimulation() {
  if (!simulation.run || session.view !== "simulator") return;
  const { config } = simulation.run;
  const rows = simulation.run.rows.map((row) => ({ ...row, held: row.compared.capacity.price }));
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
  table($("sim-compared"), Object.entries(COMPARED).map(([key, name]) => ({ key, name, ...now.compared[key] })), [
    ["Price", "wide", (row) => row.name],
    ["Served", "number named", (row) => count(row.served)],
    ["Turned away", "number named", (row) => count(row.turnedAway)],
    ["Earned", "number named", (row) => dollars(row.earned)],
  ], {});

  chart($("sim-price-chart"), [
    line("Raw", seconds, of("raw"), "amber", { line: { dash: "dot" } }),
    line("Smoothed", seconds, of("price"), "blue"),
    line("Capacity", seconds, of("held"), "green"),
  ], { x, y: { ...MONEY_AXIS, ...top("raw", "price", "held") } });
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

$("tiers").append(tiers.node);
$("scenario").onsubmit = (event) => event.preventDefault();
$("scenario").oninput = forgetSimulation;
$("scenario").onchange = ({ target }) => {
  if (target.name === "pattern") {
    $("moment").value = 0;
    simulation.playing = true;
  }
  refresh();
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
for (const [button, settings] of [["copy", "yaml"], ["copy-capacity", "capacity-yaml"]]) {
  $(button).onclick = async () => {
    if (!simulation.run) await refresh();
    if (simulation.run) return copyText($(settings), $(button));
    const wrong = $("scenario").querySelector("[aria-invalid]");
    if (wrong) bringIntoView(wrong);
  };
}
