// Token rates are stored by the token, and shown by the million, as providers print them.
const placesOf = (field) => (field.includes("token") ? 6 : 0);
const rateLabel = (field) => spoken(field.replace(/_cost_per_token|_token_cost/, "_tokens").replace("_cost_", "_"));
const rateUnit = (field) => (placesOf(field) ? "per million" : "each");

// From the text, since a JSON number may have lost digits.
const ratesOf = (record) => [...record.pricing_patch.matchAll(/"(\w+)":([\d.]+)/g)].map(([, field, rate]) => [field, shifted(rate, placesOf(field))]);

const SCOPE_NAMES = {
  global: "Everyone",
  provider: "A provider",
  provider_key: "A provider key",
  virtual_key: "A buyer",
  virtual_key_provider: "A buyer, with a provider",
  virtual_key_provider_key: "A buyer, with a provider key",
};
const SCOPE_IDS = { virtual_key_id: "Buyer's id", provider_id: "Provider", provider_key_id: "Provider key" };

function overrideForm(record) {
  const { scopes, requestTypes, rateFields } = session.about;
  const name = input(record?.name, { required: true });
  const scope = select(SCOPE_NAMES, record?.scope_kind);
  const pattern = input(record?.pattern, { required: true, placeholder: "gpt-4o, or gpt-4o* for all that begin so" });
  const ids = Object.entries(SCOPE_IDS).map(([field, label]) => {
    const control = input(record?.[field]);
    return { field, control, node: labelled(label, control) };
  });
  const types = requestTypes.map((type) => [type, checkbox((record?.request_types ?? ["chat_completion"]).includes(type))]);
  const choices = Object.fromEntries(rateFields.map((field) => [field, `${rateLabel(field)} ($ ${rateUnit(field)})`]));
  const rates = rows("rate", record ? ratesOf(record) : [[]], ([field, rate] = []) => [
    Object.assign(select(choices, field), { ariaLabel: "Rate" }),
    input(rate, { ...DECIMAL, required: true, ariaLabel: "Dollars", placeholder: "2.50" }),
  ]);

  function update() {
    for (const { field, control, node } of ids) {
      control.required = scopes[scope.value].includes(field);
      reveal(node, control.required || (scope.value === "virtual_key_provider_key" && field === "provider_id"));
    }
  }

  function read() {
    const patch = Object.fromEntries(rates.read().map(([field, rate]) => [field, shifted(rate, -placesOf(field))]));
    if (Object.keys(patch).length < rates.read().length) throw new Error("A rate is listed twice; keep one.");
    return {
      name: name.value,
      scope_kind: scope.value,
      ...Object.fromEntries(ids.map(({ field, control }) => [field, control.disabled ? null : control.value])),
      match_type: pattern.value.includes("*") ? "wildcard" : "exact",
      pattern: pattern.value,
      request_types: types.filter(([, box]) => box.checked).map(([type]) => type),
      patch,
    };
  }

  const parts = [
    side(labelled("Name", name), labelled("Models", pattern)),
    side(labelled("Applies to", scope), ...ids.map(({ node }) => node)),
    element("fieldset", "ticks", element("legend", "", "Requests"), ...types.map(([type, box]) => ticked(spoken(type), box))),
    element("fieldset", "", element("legend", "", "Rates; any other stays as it is"), rates.node),
  ];
  return { parts, update, read };
}
