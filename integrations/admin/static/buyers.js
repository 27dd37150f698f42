const KEYS = "/api/governance/virtual-keys";

const showKey = ({ virtual_key: key }) => () =>
  ask(`The key of ${key.name}`, [element("pre", "", key.value), element("p", "hint", "Copy it now: it is not shown again.")]);

function newKey() {
  const name = input("", { required: true, placeholder: "Acme" });
  ask("New key", [labelled("The buyer's name", name)], { action: "Create", save: async () => showKey(await api(KEYS, { name: name.value })) });
}

function rotateKey(buyer) {
  const parts = [element("p", "", "The old value stops working at once. The buyer keeps their tab, passes and overrides.")];
  ask(`Rotate the key of ${buyer.key.name}?`, parts, { action: "Rotate", save: async () => showKey(await api(`${KEYS}/${buyer.id}/rotate`, {})) });
}

function revokeKey(buyer) {
  const debt = Number(buyer.balance) ? ` They owe ${money(buyer.balance)}, and can still read and pay their tab.` : "";
  const parts = [element("p", "", `This buyer will pay for each request.${debt}`)];
  ask(`Revoke the key of ${buyer.key.name}?`, parts, { action: "Revoke", save: async () => void (await send(`${KEYS}/${buyer.id}`, "DELETE")) });
}

function tabInWords(tab) {
  const [period, ...pass] = tab.name.split(" ");
  const owed = `${money(tab.balance)} of ${money(tab.limit)}`;
  const when = tab.due ? badge(`Due since ${day(tab.endsAt)}`, "warn") : aside(`until ${day(tab.endsAt)}`);
  return element("span", "", `${[duration(period), ...pass].join(" ")}: ${owed} `, when);
}

function passInWords(pass) {
  const left = pass.remaining === null ? "" : `, ${pass.remaining} left`;
  return element("span", "", link(pass.name, { view: "payment", id: pass.payment }), " ", aside((pass.until ? `until ${day(pass.until)}` : "for good") + left));
}

const refreshBuyers = guarded(async () => {
  const place = session.place;
  const offset = Number(place.offset ?? 0);
  $("buyer-search").elements.search.value = place.search ?? "";
  const answer = await api(`/api/buyers?${query({ search: place.search, offset, limit: PAGE_SIZE })}`);
  if (session.place !== place) return;
  $("total-owed").textContent = `${money(answer.total_balance)} is owed in all`;
  const paymentsOf = (buyer) => ({ view: "payments", [buyer.kind === "wallet" ? "search" : "buyer"]: buyer.id });
  const name = (buyer) => buyer.key?.name ?? (buyer.kind === "wallet" ? shortened(buyer.id) : buyer.id);
  const key = ({ key: record, kind }) => !record
    ? aside(kind === "wallet" ? "A wallet" : "Named by your app")
    : element("span", "", element("span", "mono", record.hint), " ", record.revoked_at ? badge("Revoked", "bad") : "");
  const actions = (buyer) => buyer.key && element("span", "",
    button("Rotate", () => rotateKey(buyer)), buyer.key.revoked_at ? "" : button("Revoke", () => revokeKey(buyer)));
  table($("buyer-list"), answer.buyers, [
    ["Buyer", "", (buyer) => lines(link(name(buyer), paymentsOf(buyer), "strong"), buyer.key && element("span", "hint mono", buyer.id))],
    ["Key", "keep", key],
    ["Owes", "number amount", (buyer) => money(buyer.balance)],
    ["Tabs", "", (buyer) => lines(...buyer.tabs.map(tabInWords))],
    ["Passes", "", (buyer) => lines(...buyer.passes.map(passInWords))],
    ["", "number", actions],
  ], place.search ? "No buyer matches." : "No buyers yet. They appear here with a key, a tab or a pass.");
  const end = offset + answer.count;
  const turnTo = (start) => () => go({ ...place, offset: start });
  if (answer.count) {
    $("buyer-list").append(pager(`${offset + 1}–${end} of ${count(answer.total_count)}`, offset > 0 && turnTo(offset - PAGE_SIZE), end < answer.total_count && turnTo(end)));
  }
});

$("new-key").onclick = newKey;
$("buyer-search").onsubmit = (event) => {
  event.preventDefault();
  go({ view: "buyers", search: event.target.elements.search.value.trim() });
};
