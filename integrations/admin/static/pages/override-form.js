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
const PROVIDER_IDS = { provider_id: "Provider", provider_key_id: "Provider key" };
const BY_THE_APP = "named by the app";

// A list of the keys, since an override goes by a buyer's id and people go by names.
function buyerPicker(label, param, nobody) {
  const picker = element("select");
  const typed = input("", { required: true, rule: "Write the id that your identify function gives." });
  const other = labelled("Id from your identify function", typed);
  const update = () => reveal(other, picker.value === BY_THE_APP);
  picker.addEventListener("change", update);
  return {
    picker,
    nodes: [labelled(label, picker, param), other],
    update,
    read: () => (picker.value === BY_THE_APP ? typed.value.trim() : picker.value),
    show(keys, chosen) {
      const named = keys.map((key) => [key.id, keyName(key) + (key.revoked_at ? ", revoked" : "")]);
      const isKey = !chosen || keys.some((key) => key.id === chosen);
      offer(picker, { "": nobody, ...Object.fromEntries(named), [BY_THE_APP]: "A buyer whom your app names…" }, isKey ? chosen : BY_THE_APP);
      if (!isKey) typed.value = chosen;
      update();
    },
  };
}

function overrideForm(record) {
  const { scopes, requestTypes, rateFields } = session.about;
  const name = input(record?.name, NAME);
  const scope = select(SCOPE_NAMES, record?.scope_kind);
  const pattern = input(record?.pattern, {
    required: true,
    placeholder: "gpt-4o, or gpt-4o* for all that begin so",
    rule: "Write a model's name, or how their names begin and then one *, at its end.",
  });
  const buyer = buyerPicker("Buyer", "virtual_key_id", "Choose…");
  Object.assign(buyer.picker, { required: true, rule: "Choose a buyer." });
  buyer.show(session.keys, record?.virtual_key_id);
  const buyerFields = side(...buyer.nodes);
  const ids = Object.entries(PROVIDER_IDS).map(([field, label]) => {
    const control = input(record?.[field], { rule: NAME.rule });
    return { field, control, node: labelled(label, control, field) };
  });
  const types = requestTypes.map((type) => [type, checkbox((record?.request_types ?? ["chat_completion"]).includes(type))]);
  const choices = Object.fromEntries(rateFields.map((field) => [field, `${rateLabel(field)} ($ ${rateUnit(field)})`]));
  const rates = rows("rate", record ? ratesOf(record) : [[]], ([field, rate] = []) => [
    Object.assign(select(choices, field), { ariaLabel: "Rate" }),
    input(rate, { ...DECIMAL, required: true, ariaLabel: "Dollars", placeholder: "2.50" }),
  ]);

  function update() {
    reveal(buyerFields, scopes[scope.value].includes("virtual_key_id"));
    buyer.update();
    for (const { field, control, node } of ids) {
      control.required = scopes[scope.value].includes(field);
      reveal(node, control.required || (scope.value === "virtual_key_provider_key" && field === "provider_id"));
    }
  }

  function read() {
    const patch = Object.fromEntries(rates.read().map(([field, rate]) => [field, shifted(rate, -placesOf(field))]));
    if (Object.keys(patch).length < rates.read().length) throw wrongField("patch", "A rate is listed twice; keep one.");
    return {
      name: name.value,
      scope_kind: scope.value,
      virtual_key_id: buyerFields.hidden ? null : buyer.read(),
      ...Object.fromEntries(ids.map(({ field, control }) => [field, control.disabled ? null : control.value])),
      match_type: pattern.value.includes("*") ? "wildcard" : "exact",
      pattern: pattern.value,
      request_types: types.filter(([, box]) => box.checked).map(([type]) => type),
      patch,
    };
  }

  const ticks = element("div", "ticks", ...types.map(([type, box]) => ticked(spoken(type), box)));
  const parts = [
    side(labelled("Name", name, "name"), labelled("Models", pattern, "pattern")),
    side(labelled("Applies to", scope, "scope_kind"), ...ids.map(({ node }) => node)),
    buyerFields,
    group("Requests", { params: ["request_types"], rule: "Tick at least one kind of request." }, ticks),
    group("Rates; any other stays as it is", { params: ["patch"], rule: "One of these rates is too high." }, rates.node),
  ];
  return { parts, update, read };
}
