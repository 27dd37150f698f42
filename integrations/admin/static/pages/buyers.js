const KEYS = "/api/governance/virtual-keys";

const keyName = (key) => `${key.name} (${key.hint})`;

// It is shown once, so the dialog stays until the key has been copied or is said to be stored.
const showKey = ({ virtual_key: key }) => () => {
  const value = element("pre", "", key.value);
  const isKept = Object.assign(checkbox(false), { required: true, rule: "Copy the key first, or tick this if you have stored it." });
  const copy = button("Copy", async () => {
    if (!(await copyText(value, copy))) return;
    isKept.checked = true;
    clearErrors($("editor-form"));
  }, "");
  const parts = [paragraph("Give it to the buyer. It is not shown again."), element("div", "secret", value, copy), ticked("I have this key", isKept)];
  ask(`The new key of ${key.name}`, parts, { action: "Done", save: () => {}, mustBeFinished: true });
};

function newKey() {
  const name = input("", { ...NAME, placeholder: "Acme" });
  const parts = [labelled("The buyer's name", name, "name"), element("p", "hint", "Whoever holds the key can buy on a tab, where a route offers one.")];
  ask("New key", parts, { action: "Create", save: async () => showKey(await change("POST", KEYS, { name: name.value })) });
}

// As it is now, since someone may have revoked it after the list was drawn.
async function keyOf(buyer) {
  const { keys } = await lookUp(`/dashboard/keys?id=${encodeURIComponent(buyer.id)}`);
  return keys[0];
}

const rotateKey = guarded(async (buyer) => {
  const key = await keyOf(buyer);
  const [action, effect] = key.revoked_at
    ? ["Restore", `This key was revoked on ${day(key.revoked_at)}. Restoring it lets this buyer in again, with a new value.`]
    : ["Rotate", "The old value stops working at once, and you get a new one to give them."];
  async function save() {
    if ((await keyOf(buyer)).revoked_at !== key.revoked_at) return () => rotateKey(buyer);
    return showKey(await change("POST", `${KEYS}/${buyer.id}/rotate`));
  }
  ask(`${action} the key of ${keyName(key)}?`, [paragraph(`${effect} They keep their tab, passes and overrides.`)], { action, save });
});

function revokeKey(buyer) {
  const debt = Number(buyer.balance) ? ` They owe ${money(buyer.balance)}, and can still read and pay their tab.` : "";
  const parts = [paragraph(`It stops working within a second, and this buyer will pay for each request.${debt}`)];
  ask(`Revoke the key of ${keyName(buyer.key)}?`, parts, { action: "Revoke", save: async () => void (await change("DELETE", `${KEYS}/${buyer.id}`)) });
}

function tabInWords(tab) {
  const [period, ...pass] = tab.name.split(" ");
  const owed = `${money(tab.balance)} of ${money(tab.limit)}`;
  const when = tab.due ? badge(`Due since ${day(tab.endsAt)}`, "warn") : aside(`until ${day(tab.endsAt)}`);
  return element("span", "", `${[duration(period), ...pass].join(" ")}: ${owed} `, when);
}

function passInWords(pass, buyer) {
  const left = pass.remaining === null ? "" : `, ${pass.remaining} left`;
  const terms = aside((pass.until ? `until ${day(pass.until)}` : "for good") + left);
  if (pass.wallet && buyer.kind !== "wallet") terms.append(", paid by ", shortened(pass.wallet));
  return element("span", "", link(pass.name, { view: "payment", id: pass.payment }), " ", terms);
}

async function refreshBuyers(place, isNewPlace) {
  if (isNewPlace) $("buyer-search").elements.search.value = place.search ?? "";
  const answer = await load(`/api/buyers?${query({ search: place.search, offset: offsetOf("offset"), limit: PAGE_SIZE })}`);
  write($("total-owed"), `${money(answer.total_balance)} is owed in all`);
  const paymentsOf = (buyer) => ({ view: "payments", [buyer.kind === "wallet" ? "search" : "buyer"]: buyer.id });
  const name = (buyer) => buyer.key?.name ?? (buyer.kind === "wallet" ? shortened(buyer.id) : buyer.id);
  const key = ({ key: record, kind }) => !record
    ? aside(kind === "wallet" ? "A wallet" : "Named by your app")
    : element("span", "", element("span", "mono", record.hint), " ", record.revoked_at ? badge("Revoked", "bad") : "");
  const actions = (buyer) => buyer.key && (buyer.key.revoked_at
    ? button("Restore", () => rotateKey(buyer))
    : element("span", "", button("Rotate", () => rotateKey(buyer)), button("Revoke", () => revokeKey(buyer))));
  table($("buyer-list"), answer.buyers, [
    ["Buyer", "", (buyer) => lines(link(name(buyer), paymentsOf(buyer), "strong"), buyer.key && element("span", "hint mono", buyer.id))],
    ["Key", "keep", key],
    ["Owes", "number named strong", (buyer) => money(buyer.balance)],
    ["Tabs", "", (buyer) => lines(...buyer.tabs.map(tabInWords))],
    ["Passes", "", (buyer) => lines(...buyer.passes.map((pass) => passInWords(pass, buyer)))],
    ["", "number", actions],
  ], {
    empty: place.search ? "No buyer matches." : "No buyers yet. They appear here with a key, a tab or a pass.",
    below: offsetPager("offset", answer.total_count),
  });
}

// A whole key must not get into an address, so it is looked for by its hint.
const withoutSecret = (text) => text.trim().replace(/^(x402k_)[0-9a-f]{44}([0-9a-f]{4})$/, "$1...$2");

$("new-key").onclick = newKey;
$("buyer-search").onsubmit = $("buyer-search").onchange = (event) => {
  event.preventDefault();
  go({ view: "buyers", search: withoutSecret($("buyer-search").elements.search.value) });
};
