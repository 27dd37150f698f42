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

const itemOf = (price) => price.billableMetricId ?? price.feeId;

function scopeInWords(override) {
  const id = override.virtual_key_id;
  const key = session.keys.find((each) => each.id === id);
  const names = [key ? keyName(key) : id, override.provider_id, override.provider_key_id].filter(Boolean);
  const isUnknown = id && !key && !session.about.identifies;
  return lines(SCOPE_NAMES[override.scope_kind], aside(names.join(", ")), isUnknown && badge("No key has this id", "warn"));
}

async function effectOfDeletingPrice(price) {
  const filter = query({ billableMetricId: price.billableMetricId, feeId: price.feeId });
  const { total } = (await lookUp(`/v0/prices?${filter}&limit=1`)).pagination;
  const newest = (await lookUp(`/v0/prices?${filter}&offset=${Math.max(0, total - 2)}`)).data;
  if (newest.at(-1)?.id !== price.id) return "It is superseded, so nothing changes for buyers.";
  const effect = total > 1 ? `go back to “${newest[0].invoiceDisplayName}”, at ${priceInWords(newest[0])}` : "answer 503 until it has a price again";
  return `Within a second, the routes that name ${itemOf(price)} ${effect}. Quotes and passes hold.`;
}

// `merged` is the field whose parts are saved one by one.
const collections = {
  overrides: {
    path: "/api/governance/pricing-overrides",
    update: "PUT",
    merged: "patch",
    noun: "override",
    nameOf: (record) => record.name,
    one: (answer) => answer.pricing_override,
    page: (answer) => [answer.pricing_overrides, answer.total_count],
    form: overrideForm,
    effectOfDeleting: (record) => `Within a second, ${record.pattern} is charged at the rates that apply without it. Quotes hold.`,
    columns: [
      ["Name", "", (record) => record.name],
      ["Applies to", "", scopeInWords],
      ["Models", "mono keep", (record) => record.pattern],
      ["Rates", "", (record) => lines(...ratesOf(record).map(([field, rate]) => `${rateLabel(field)}: ${money(rate)} ${rateUnit(field)}`))],
    ],
    empty: "No overrides. Model rates come from the catalogue and your rate files.",
  },
  objects: {
    path: "/v0/prices",
    update: "PATCH",
    merged: "properties",
    noun: "price",
    nameOf: (record) => record.invoiceDisplayName,
    one: (answer) => answer,
    page: (answer) => [answer.data, answer.pagination.total],
    form: priceForm,
    effectOfDeleting: effectOfDeletingPrice,
    columns: [
      ["Name", "", (record) => lines(record.invoiceDisplayName, record.description && aside(record.description))],
      ["For", "keep", (record) => element("span", "", element("span", "mono", itemOf(record)), " ", record.inForce ? badge("In force", "good") : badge("Superseded"))],
      ["Price", "", priceInWords],
      ["Paid", "keep", termInWords],
      ["Created", "keep soft", (record) => day(record.createdAt)],
    ],
    empty: "No price objects. A route that names a metric or a fee uses the newest one.",
  },
};

const pathOf = (collection, id) => `${collection.path}/${encodeURIComponent(id)}`;

// With no `id`, it makes a new one.
const edit = guarded(async (collection, id) => {
  session.keys = (await lookUp("/dashboard/keys")).keys;
  const record = id && collection.one(await lookUp(pathOf(collection, id)));
  const { parts, update, read } = collection.form(record);
  update();
  const before = record && read();
  async function save() {
    const changes = record ? edited(before, read(), collection.merged) : read();
    if (!Object.keys(changes).length) return null;
    const seen = await warnFirst(collection.noun, read());
    const [method, path] = record ? [collection.update, `${pathOf(collection, id)}?merge=true`] : ["POST", collection.path];
    return withWarnings(await change(method, path, changes), seen);
  }
  ask(record ? `Edit the ${collection.noun} “${collection.nameOf(record)}”` : `New ${collection.noun}`, parts, { save, update });
});

const remove = guarded(async (collection, record) => {
  ask(`Delete the ${collection.noun} “${collection.nameOf(record)}”?`, [paragraph(await collection.effectOfDeleting(record))], {
    action: "Delete",
    save: async () => void (await change("DELETE", pathOf(collection, record.id))),
  });
});

async function drawCollection([name, collection]) {
  const [records, total] = collection.page(await load(`${collection.path}?limit=${PAGE_SIZE}&offset=${offsetOf(name)}`));
  const actions = (record) => record.created_at === null
    ? badge("In the configuration")
    : element("span", "", button("Edit", () => edit(collection, record.id)), button("Delete", () => remove(collection, record)));
  table($(name), records, [...collection.columns, ["", "number", actions]], { empty: total ? "None on this page." : collection.empty, below: offsetPager(name, total) });
}

async function refreshPrices(place, isNewPlace) {
  forgetAnswer();
  session.keys = (await load("/dashboard/keys")).keys;
  trialBuyer.show(session.keys, trialBuyer.read());
  await Promise.all([drawRouteTable(place, isNewPlace), ...Object.entries(collections).map(drawCollection), trial.isAsked && explain()]);
}

for (const [name, collection] of Object.entries(collections)) $(`new-${name}`).onclick = () => edit(collection);
