function priceInWords({ model, properties: given, feeId, billingCadence }) {
  if (feeId) return `${money(given.unitPrice)} ${duration(billingCadence) ? `for ${duration(billingCadence)}` : "once"}`;
  if (model === "volume") return given.tiers.map(({ upTo, unitPrice }) => `${money(unitPrice)} each ${upTo === null ? "beyond" : `up to ${count(upTo)}`}`).join(", ");
  if (model === "dynamic") return `${money(given.minPrice)} to ${money(given.maxPrice)}, named by the handler`;
  if (model === "standard") return `${money(given.unitPrice)} each`;
  const bounds = [given.minCharge && `at least ${money(given.minCharge)}`, given.maxCharge && `at most ${money(given.maxCharge)}`];
  return [`${shifted(given.percentage, 2)}%`, ...bounds.filter(Boolean)].join(", ");
}

function termInWords({ paymentTerm, billingCadence, feeId }) {
  const period = !feeId && paymentTerm === "in_arrears" && billingCadence && duration(billingCadence);
  return TERMS[paymentTerm] + (period ? ` of ${period}` : "");
}

const collections = {
  overrides: {
    path: "/api/governance/pricing-overrides",
    update: "PUT",
    noun: "override",
    offset: 0,
    page: (answer) => [answer.pricing_overrides, answer.total_count],
    form: overrideForm,
    columns: [
      ["Name", "", (record) => record.name],
      ["Applies to", "", (record) => lines(SCOPE_NAMES[record.scope_kind], aside(Object.keys(SCOPE_IDS).map((field) => record[field]).filter(Boolean).join(", ")))],
      ["Models", "mono keep", (record) => record.pattern],
      ["Rates", "", (record) => lines(...ratesOf(record).map(([field, rate]) => `${rateLabel(field)}: ${money(rate)} ${rateUnit(field)}`))],
    ],
    empty: "No overrides. Model rates come from the catalogue and your rate files.",
  },
  objects: {
    path: "/v0/prices",
    update: "PATCH",
    noun: "price",
    offset: 0,
    page: (answer) => [answer.data, answer.pagination.total],
    form: priceForm,
    columns: [
      ["Name", "", (record) => lines(record.invoiceDisplayName, record.description && aside(record.description))],
      ["For", "mono keep", (record) => record.billableMetricId ?? record.feeId],
      ["Price", "", priceInWords],
      ["Paid", "keep", termInWords],
      ["Created", "keep soft", (record) => day(record.createdAt)],
    ],
    empty: "No price objects. A route that names a metric or a fee uses the newest one.",
  },
};

function edit(name, record) {
  const { path, update: method, noun, form } = collections[name];
  const { parts, update, read } = form(record);
  async function save() {
    const response = await send(record ? `${path}/${encodeURIComponent(record.id)}` : path, record ? method : "POST", JSON.stringify(read()));
    const { warnings } = await response.json();
    if (warnings) return () => ask("Saved, with a warning", warnings.map((text) => element("p", "", text)));
  }
  ask(`${record ? "Edit" : "New"} ${noun}`, parts, { save, update });
}

async function drawCollection(name) {
  const collection = collections[name];
  const [records, total] = collection.page(await api(`${collection.path}?limit=${PAGE_SIZE}&offset=${collection.offset}`));
  const turn = (by) => guarded(() => {
    collection.offset += by;
    return drawCollection(name);
  });
  if (!records.length && collection.offset) return turn(-PAGE_SIZE)();
  const remove = (record) => ask(`Delete this ${collection.noun}?`, [element("p", "", "Buyers see the change within a second.")], {
    action: "Delete",
    save: async () => void (await send(`${collection.path}/${encodeURIComponent(record.id)}`, "DELETE")),
  });
  const actions = (record) => record.created_at === null
    ? badge("In the configuration")
    : element("span", "", button("Edit", () => edit(name, record)), button("Delete", () => remove(record)));
  table($(name), records, [...collection.columns, ["", "number", actions]], collection.empty);
  if (total > PAGE_SIZE) {
    const end = collection.offset + records.length;
    $(name).append(pager(`${collection.offset + 1}–${end} of ${count(total)}`, collection.offset > 0 && turn(-PAGE_SIZE), end < total && turn(PAGE_SIZE)));
  }
}

const refreshPrices = guarded(async () => {
  const range = ({ range: { amount, min, max } }) => (amount ? dollars(amount) : max ? `${dollars(min)} – ${dollars(max)}` : Number(min) ? `from ${dollars(min)}` : "varies");
  table($("routes"), (await api("/dashboard/routes")).routes, [
    ["Route", "keep", (route) => Object.assign(element("span", "", route.route), { title: route.networks.join(", ") })],
    ["Range", "number", range],
    ["Price", "prose", (route) => inWords(route.price)],
  ], "No routes are configured.");
  await Promise.all(Object.keys(collections).map(drawCollection));
});

for (const name of Object.keys(collections)) $(`new-${name}`).onclick = () => edit(name);

$("trial").onsubmit = guarded(async (event) => {
  event.preventDefault();
  const form = Object.fromEntries(new FormData(event.target));
  const lines = form.headers.split("\n").filter((text) => text.includes(":"));
  const headers = Object.fromEntries(lines.map((text) => text.split(/:(.*)/, 2).map((part) => part.trim())));
  const answer = await api("/dashboard/try", { ...form, headers });
  $("explanation").replaceChildren(...(answer.refused
    ? [element("p", "problem", `${answer.refused}: ${answer.message}`)]
    : [
      element("b", "", { upto: `Up to ${answer.price}`, exact: answer.price }[answer.scheme] ?? "Free"),
      element("span", "hint", answer.route),
      element("ol", "", ...answer.steps.map((step) => element("li", "", inWords(step)))),
    ]));
});
