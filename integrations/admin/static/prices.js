const PAGE_SIZE = 20;
const pick = (record, keys) => Object.fromEntries(keys.filter((key) => record[key] != null).map((key) => [key, record[key]]));
const pairs = (object) => Object.entries(object).map(([key, value]) => `${key}: ${typeof value === "object" ? JSON.stringify(value) : value}`).join(", ");

const collections = {
  overrides: {
    path: "/api/governance/pricing-overrides",
    update: "PUT",
    noun: "override",
    offset: 0,
    page: (answer) => [answer.pricing_overrides, answer.total_count],
    editable: (record) => pick(record, ["name", "scope_kind", "virtual_key_id", "provider_id", "provider_key_id", "match_type", "pattern", "request_types", "patch"]),
    blank: { name: "Cheaper input", scope_kind: "global", match_type: "wildcard", pattern: "gpt-4o*", request_types: ["chat_completion"], patch: { input_cost_per_token: 0.000002 } },
    columns: [
      ["Name", "", (record) => record.name],
      ["Scope", "", (record) => [record.scope_kind, record.virtual_key_id, record.provider_id, record.provider_key_id].filter(Boolean).join(" ")],
      ["Models", "mono keep", (record) => record.pattern],
      ["Dollars per unit", "prose", (record) => pairs(record.patch)],
    ],
    empty: "No overrides. Model rates come from the catalogue and your rate files.",
  },
  objects: {
    path: "/v0/prices",
    update: "PATCH",
    noun: "price",
    offset: 0,
    page: (answer) => [answer.data, answer.pagination.total],
    editable: (record) => ({ ...pick(record, ["invoiceDisplayName", "billableMetricId", "feeId", "paymentTerm", "model", "properties", "billingCadence"]), feature: record.features[0] ?? null }),
    blank: { invoiceDisplayName: "Pages", billableMetricId: "bm_pages", paymentTerm: "instant", model: "standard", properties: { unitPrice: "0.002" } },
    columns: [
      ["Name", "", (record) => record.invoiceDisplayName],
      ["For", "mono keep", (record) => record.billableMetricId ?? record.feeId],
      ["Term", "keep", (record) => [record.paymentTerm, record.billingCadence].filter(Boolean).join(" ")],
      ["Price", "prose", (record) => `${record.model}: ${pairs(record.properties)}`],
    ],
    empty: "No price objects. A route that names a metric or a fee uses the newest one.",
  },
};

function edit(name, record) {
  const { path, update, noun, editable, blank } = collections[name];
  $("editor-title").textContent = `${record ? "Edit" : "New"} ${noun}`;
  $("editor-text").value = JSON.stringify(record ? editable(record) : blank, null, 2);
  complain("", $("editor-problem"));
  $("editor-save").onclick = async () => {
    try {
      await send(record ? `${path}/${encodeURIComponent(record.id)}` : path, record ? update : "POST", $("editor-text").value);
      $("editor").close();
      refreshPrices();
    } catch (error) {
      complain(error.message, $("editor-problem"));
    }
  };
  $("editor").showModal();
}

async function drawCollection(name) {
  const collection = collections[name];
  const [records, total] = collection.page(await api(`${collection.path}?limit=${PAGE_SIZE}&offset=${collection.offset}`));
  const turn = (by) => guarded(() => {
    collection.offset += by;
    return drawCollection(name);
  });
  if (!records.length && collection.offset) return turn(-PAGE_SIZE)();
  const remove = (record) => guarded(async () => {
    if (!confirm(`Delete this ${collection.noun}? Buyers see the change within a second.`)) return;
    await send(`${collection.path}/${encodeURIComponent(record.id)}`, "DELETE");
    await drawCollection(name);
  });
  const actions = (record) => record.created_at === null
    ? element("span", "badge", "in the configuration")
    : element("span", "", button("Edit", () => edit(name, record)), button("Delete", remove(record)));
  table($(name), records, [...collection.columns, ["", "number", actions]], collection.empty);
  if (total > PAGE_SIZE) {
    const end = collection.offset + records.length;
    $(name).append(element("div", "bar end",
      element("span", "hint", `${collection.offset + 1}–${end} of ${count(total)}`),
      collection.offset ? button("Earlier", turn(-PAGE_SIZE)) : "",
      end < total ? button("Later", turn(PAGE_SIZE)) : ""));
  }
}

const refreshPrices = guarded(async () => {
  const range = ({ range: { amount, min, max } }) => (amount ? dollars(amount) : max ? `${dollars(min)} – ${dollars(max)}` : Number(min) ? `from ${dollars(min)}` : "varies");
  table($("routes"), (await api("/dashboard/routes")).routes, [
    ["Route", "keep", (route) => Object.assign(element("span", "", route.route), { title: route.networks.join(", ") })],
    ["Range", "number", range],
    ["Price", "prose", (route) => route.price],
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
      element("ol", "", ...answer.steps.map((step) => element("li", "", step))),
    ]));
});
