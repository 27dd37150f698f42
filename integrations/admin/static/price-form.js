const TERMS = { instant: "With each request", in_advance: "In advance", in_arrears: "On a tab" };
const MODELS = { standard: "Per unit", volume: "By volume", percentage: "A percentage", dynamic: "Named by the handler" };
// For each model, its [property, label, whether it is needed].
const PROPERTIES = {
  standard: [["unitPrice", "Price ($)", true]],
  volume: [],
  percentage: [["percentage", "Rate (%)", true], ["minCharge", "At least ($)"], ["maxCharge", "At most ($)"]],
  dynamic: [["minPrice", "From ($)", true], ["maxPrice", "Up to ($)", true]],
};

function periodFields(iso) {
  const parts = iso ? durationParts(iso) : [];
  const units = Object.fromEntries(Object.entries(UNITS).map(([unit, spelling]) => [spelling, `${unit}s`]));
  const isSimple = parts.length === 1;
  const choices = { "": "The default", ...units, P0D: "Once, for good", ...(parts.length > 1 && { [iso]: duration(iso) }) };
  const unit = select(choices, isSimple ? UNITS[parts[0][1]] : iso && !parts.length ? "P0D" : iso);
  const number = input(isSimple ? parts[0][0] : 1, { ...WHOLE, min: 1, required: true });
  const length = labelled("Every", number);
  return {
    nodes: [length, labelled("Period", unit)],
    update(isFee) {
      if (isFee && !unit.value) unit.value = UNITS.month;
      reveal(length, unit.value.includes("#"));
    },
    read: () => unit.value.replace("#", number.value) || null,
  };
}

function featureFields(feature) {
  const template = feature?.entitlementTemplate ?? {};
  const type = select({ "": "None", boolean: "A switch", static: "Settings", metered: "Included units" }, template.type);
  const id = input(feature?.featureId, { required: true });
  const units = input(template.issueAfterReset, { ...WHOLE, required: true });
  const isSoft = checkbox(template.isSoftLimit);
  const config = Object.assign(element("textarea"), { value: JSON.stringify(template.config ?? {}), rows: 2 });
  const named = labelled("Feature's id", id);
  const details = {
    metered: side(labelled("Units in each period", units), ticked("Bill what goes beyond them", isSoft)),
    static: labelled("Settings that the handler gets (JSON)", config),
  };
  const readers = {
    metered: () => ({ issueAfterReset: Number(units.value), isSoftLimit: isSoft.checked }),
    static: () => ({ config: JSON.parse(config.value) }),
  };
  return {
    nodes: [side(labelled("Feature", type), named), ...Object.values(details)],
    update() {
      reveal(named, type.value);
      for (const [name, part] of Object.entries(details)) reveal(part, name === type.value);
    },
    read: () => (type.value ? { featureId: id.value, entitlementTemplate: { type: type.value, ...readers[type.value]?.() } } : null),
  };
}

function amountFields(given) {
  const places = (property) => (property === "percentage" ? 2 : 0);
  const tiers = rows("tier", given.tiers ?? [{}, {}], ({ upTo, unitPrice } = {}) => [
    input(upTo, { ...WHOLE, ariaLabel: "Up to", placeholder: "No limit" }),
    input(unitPrice, { ...DECIMAL, required: true, ariaLabel: "Price of a unit" }),
  ]);
  const controls = {};
  const groups = Object.entries(PROPERTIES).map(([model, properties]) => {
    const fields = properties.map(([property, label, required]) => {
      const value = given[property] && shifted(given[property], places(property));
      return labelled(label, (controls[property] = input(value, { ...DECIMAL, required })));
    });
    return [model, model === "volume" ? element("div", "", element("div", "row heading", aside("Units, up to"), aside("Price of each ($)")), tiers.node) : side(...fields)];
  });
  return {
    nodes: groups.map(([, node]) => node),
    update: (chosen) => groups.forEach(([model, node]) => reveal(node, model === chosen)),
    read(model) {
      if (model === "volume") return { tiers: tiers.read().map(([upTo, unitPrice]) => ({ upTo: upTo ? Number(upTo) : null, unitPrice })) };
      const filled = PROPERTIES[model].filter(([property]) => controls[property].value);
      return Object.fromEntries(filled.map(([property]) => [property, shifted(controls[property].value, -places(property))]));
    },
  };
}

function priceForm(record) {
  const name = input(record?.invoiceDisplayName, { required: true });
  const description = input(record?.description);
  const kind = select({ metric: "Use (a metric)", fee: "Access (a fee)" }, record?.feeId ? "fee" : "metric");
  const id = input(record?.billableMetricId ?? record?.feeId, { required: true });
  const term = select(TERMS, record?.paymentTerm);
  const model = select(MODELS, record?.model);
  const amounts = amountFields(record?.properties ?? {});
  const period = periodFields(record?.billingCadence);
  const feature = featureFields(record?.features[0]);

  function update() {
    const isFee = kind.value === "fee";
    id.placeholder = isFee ? "fee_pro" : "bm_pages";
    offer(term, withoutBlanks({ ...TERMS, [isFee ? "instant" : "in_advance"]: null }));
    offer(model, isFee ? { standard: "A fixed fee" } : MODELS);
    amounts.update(model.value);
    period.update(isFee);
    feature.update();
  }

  const read = () => ({
    invoiceDisplayName: name.value,
    description: description.value || null,
    billableMetricId: kind.value === "metric" ? id.value : null,
    feeId: kind.value === "fee" ? id.value : null,
    paymentTerm: term.value,
    model: model.value,
    properties: amounts.read(model.value),
    billingCadence: period.read(),
    feature: feature.read(),
  });
  const parts = [
    side(labelled("Name", name), labelled("Description", description)),
    side(labelled("Charges for", kind), labelled("Id, as routes name it", id)),
    labelled("Priced", model),
    ...amounts.nodes,
    side(labelled("Paid", term), ...period.nodes),
    ...feature.nodes,
  ];
  return { parts, update, read };
}
