const TERMS = { instant: "With each request", in_advance: "In advance", in_arrears: "On a tab" };
const MODELS = { standard: "Per unit", volume: "By volume", percentage: "A percentage", dynamic: "Named by the handler" };
const notAbove = (label) => `Write an amount in dollars, such as 0.25, that is not above “${label}”.`;
// For each model, its [property, label, the rest of its field].
const PROPERTIES = {
  standard: [["unitPrice", "Price ($)", { required: true }]],
  volume: [],
  percentage: [
    ["percentage", "Rate (%)", { required: true, pattern: "\\d+(\\.\\d+)?", rule: "Write a percentage from 0 to 100, such as 2.9." }],
    ["minCharge", "At least ($)", { rule: notAbove("At most") }],
    ["maxCharge", "At most ($)"],
  ],
  dynamic: [["minPrice", "From ($)", { required: true, rule: notAbove("Up to") }], ["maxPrice", "Up to ($)", { required: true }]],
};

function periodFields(iso) {
  const parts = iso ? durationParts(iso) : [];
  const units = Object.fromEntries(Object.entries(UNITS).map(([unit, spelling]) => [spelling, `${unit}s`]));
  const isSimple = parts.length === 1;
  const choices = { "": "The default", ...units, P0D: "Once, for good", ...(parts.length > 1 && { [iso]: duration(iso) }) };
  const unit = select(choices, isSimple ? UNITS[parts[0][1]] : iso && !parts.length ? "P0D" : iso);
  const number = input(isSimple ? parts[0][0] : 1, { ...WHOLE, min: 1, required: true, rule: "Write a whole number from 1 up, for a period of at most 200 years." });
  const length = labelled("Every", number, "billingCadence");
  return {
    nodes: [length, labelled("Period", unit)],
    update(isFee) {
      if (isFee && !unit.value) unit.value = UNITS.month;
      reveal(length, unit.value.includes("#"));
    },
    read: () => unit.value.replace("#", number.value) || null,
  };
}

const CONFIG = "feature.entitlementTemplate.config";

function readConfig(control) {
  try {
    return JSON.parse(control.value);
  } catch {
    throw wrongField(CONFIG, control.rule);
  }
}

function featureFields(feature) {
  const template = feature?.entitlementTemplate ?? {};
  const type = select({ "": "None", boolean: "A switch", static: "Settings", metered: "Included units" }, template.type);
  const id = input(feature?.featureId, NAME);
  const units = input(template.issueAfterReset, { ...WHOLE, required: true });
  const isSoft = checkbox(template.isSoftLimit);
  const config = Object.assign(element("textarea"), { value: JSON.stringify(template.config ?? {}), rows: 2 });
  config.rule = 'Write a JSON object of up to 1,000 bytes, such as {"dpi": 600}.';
  const named = labelled("Feature's id", id, "feature.featureId");
  const details = {
    metered: side(labelled("Units in each period", units, "feature.entitlementTemplate.issueAfterReset"), ticked("Bill what goes beyond them", isSoft)),
    static: labelled("Settings that the handler gets (JSON)", config, CONFIG),
  };
  const readers = {
    metered: () => ({ issueAfterReset: Number(units.value), isSoftLimit: isSoft.checked }),
    static: () => ({ config: readConfig(config) }),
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
  const rule = "Give from 1 to 100 tiers. Each must go up to more units than the one before, and only the last has no limit.";
  const headings = element("div", "row heading", aside("Units, up to"), aside("Price of each ($)"));
  const tierGroup = group("Tiers", { params: ["properties.tiers"], rule }, headings, tiers.node);
  const controls = {};
  const groups = Object.entries(PROPERTIES).map(([model, properties]) => {
    const fields = properties.map(([property, label, more]) => {
      const value = given[property] && shifted(given[property], places(property));
      controls[property] = input(value, { ...DECIMAL, ...more });
      return labelled(label, controls[property], `properties.${property}`);
    });
    return [model, model === "volume" ? element("div", "", tierGroup) : side(...fields)];
  });
  return {
    nodes: groups.map(([, node]) => node),
    update: (chosen) => groups.forEach(([model, node]) => reveal(node, model === chosen)),
    read(model) {
      if (model === "volume") return { tiers: tiers.read().map(([upTo, unitPrice]) => ({ upTo: upTo ? Number(upTo) : null, unitPrice: shifted(unitPrice || "0", 0) })) };
      const filled = PROPERTIES[model].filter(([property]) => controls[property].value);
      return Object.fromEntries(filled.map(([property]) => [property, shifted(controls[property].value, -places(property))]));
    },
  };
}

function priceForm(record) {
  const name = input(record?.invoiceDisplayName, NAME);
  const description = input(record?.description, { rule: "Write up to 2,000 characters." });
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
    id.rule = `Write ${isFee ? "fee_" : "bm_"} and then only letters and digits, such as ${id.placeholder}.`;
    offer(term, withoutBlanks({ ...TERMS, [isFee ? "instant" : "in_advance"]: null }), term.value);
    offer(model, isFee ? { standard: "A fixed fee" } : MODELS, model.value);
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
    record && !record.inForce && element("p", "caution", `This price is superseded by a newer one for ${id.value}. Changing it changes nothing for buyers.`),
    side(labelled("Name", name, "invoiceDisplayName"), labelled("Description", description, "description")),
    side(labelled("Charges for", kind), labelled("Id, as routes name it", id, "billableMetricId", "feeId")),
    labelled("Priced", model, "model"),
    ...amounts.nodes,
    side(labelled("Paid", term, "paymentTerm"), ...period.nodes),
    ...feature.nodes,
    !record && element("p", "hint", "It supersedes any earlier price with the same id, within a second."),
  ];
  return { parts, update, read };
}
