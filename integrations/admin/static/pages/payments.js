const STATE_LOOKS = {
  settled: ["Settled", "good"],
  tab: ["On a tab", "info"],
  covered: ["Covered", "info"],
  pending: ["Pending", ""],
  settling: ["Settling", ""],
  unknown: ["Unknown", "warn"],
  unspent: ["Unspent", ""],
  released: ["Not charged", ""],
  refused: ["Refused", "bad"],
};
const PAYMENT_ID = /^pay_[0-9a-f]{32}$/;
const BOXES = ["search", "state", "route", "since", "until"];

function stateBadge(payment) {
  if (payment.trouble) return badge("Needs attention", "warn");
  if (Number(payment.refunded)) return badge(payment.refunded === payment.charged ? "Refunded" : "Partly refunded");
  return badge(...STATE_LOOKS[payment.state]);
}

// Of a payment that took no money, what it was for.
const UNPAID = ["pending", "unspent", "released", "refused"];
const amountOf = (payment) => (payment.estimated ? "≈ " : "") + money(UNPAID.includes(payment.state) ? payment.quoted : payment.charged);
const buyerName = (payment) => payment.buyerName ?? payment.buyer;

// A payment's address also holds `list`, the place of the list to go back to.
function paymentTable(place, payments, options, list) {
  const cutOff = ({ cut_off: sent }) => (sent === null ? "" : `Cut off after ${plural(sent, "byte")}. `);
  const story = (payment) => payment.trouble ?? cutOff(payment) + inWords(payment.steps.join(" → ")) + (payment.reason ? ` (${payment.reason})` : "");
  const placeOf = (payment) => ({ ...list, view: "payment", id: payment.id });
  table(place, payments, [
    ["Amount", "number amount", (payment) => link(amountOf(payment), placeOf(payment))],
    ["Status", "", stateBadge],
    ["Route", "keep", (payment) => payment.route],
    ["Buyer", "keep", (payment) => buyerName(payment) ?? shortened(payment.payer ?? "")],
    ["Details", "story", (payment) => Object.assign(element("span", "", story(payment)), { title: story(payment) })],
    ["Date", "keep soft", (payment) => moment(payment.time)],
  ], { ...options, placeOf });
}

// All the rest of the address goes to the server, which refuses a filter that it does not know.
const filtersOf = ({ view, pages, time_zone, ...filters }) => withoutBlanks(filters);
const asQuery = (place, more) => query({ ...filtersOf(place), time_zone: zoneOf(place), ...more });
const hasNoBox = ([name, value]) => !BOXES.includes(name) && !(name === "attention" && value === "true");

function showFilters(place, routes) {
  const form = $("payment-filters").elements;
  const filters = filtersOf(place);
  const named = (values) => Object.fromEntries(values.filter(Boolean).map((value) => [value, STATE_LOOKS[value]?.[0] ?? value]));
  offer(form.route, { "": "Any route", ...named([...routes, place.route]) }, place.route);
  offer(form.state, { "": "Any status", ...named([...session.about.states, place.state]) }, place.state);
  form.attention.checked = place.attention === "true";
  $("clear-filters").hidden = !Object.keys(filters).length;
  $("clear-filters").href = addressOf({ view: "payments" });
  fill($("other-filters"), ...Object.entries(filters).filter(hasNoBox).map(([name, value]) => badge(`${spoken(name)}: ${value}`, "info")));
}

function totalInWords({ total }) {
  if (!total) return "These are too many to add up here. Use the report, or export them.";
  const refunds = Number(total.refunded) ? `, less ${money(total.refunded)} refunded, is ${money(total.net)}` : "";
  return `Total: ${money(total.revenue)} from ${plural(total.payments, "settled payment")}${refunds}. ${count(total.count)} listed in all.`;
}

async function refreshPayments(place, isNewPlace) {
  if (PAYMENT_ID.test(place.search)) return location.replace(addressOf({ ...place, view: "payment", id: place.search, search: "" }));
  const form = $("payment-filters");
  if (isNewPlace) form.elements.search.value = place.search ?? "";
  if (isNewPlace) showDates(form, place);
  showFilters(place, [...form.elements.route].map((option) => option.value));
  write($("payment-total"), "");
  $("payment-money").hidden = $("payments-uncollected").hidden = true;

  // The ids at which each page so far began, so that a link or a reload keeps its place.
  const trail = place.pages?.split(" ") ?? [];
  const page = { limit: PAGE_SIZE, ...(trail.length && { before: trail.at(-1) }) };
  const { payments, has_more: hasMore } = await load(`/dashboard/payments?${asQuery(place, page)}`);
  const turnTo = (ids) => ({ ...place, pages: ids.join(" ") });
  const first = trail.length * PAGE_SIZE;
  const summary = payments.length ? `${count(first + 1)}–${count(first + payments.length)}, newest first` : "";
  const below = (summary || trail.length > 0) && pager(summary, trail.length > 0 && turnTo(trail.slice(0, -1)), hasMore && turnTo([...trail, payments.at(-1).id]));
  const noMatch = `No payment matches.${place.search ? " Search takes an id, a transaction, a wallet, a buyer or a route." : ""}`;
  paymentTable($("payment-list"), payments, { empty: $("clear-filters").hidden ? "No payments yet." : noMatch, below }, place);
  addUpPayments(place);
}

// After the list, which need not wait for it.
const addUpPayments = guarded(async (place) => {
  const answer = await load(`/dashboard/total?${asQuery(place)}`);
  showFilters(place, answer.routes);
  write($("payment-total"), totalInWords(answer));
  showMoney($("payment-money"), answer.total?.revenue, answer.total?.test_revenue);
  showUncollected($("payments-uncollected"), answer.total);
});

followBoxes($("payment-filters"), (dates) => {
  const { search, ...boxes } = Object.fromEntries(new FormData($("payment-filters")));
  if (PAYMENT_ID.test(search.trim())) return { ...here(), view: "payment", id: search.trim() };
  const others = Object.fromEntries(Object.entries(filtersOf(here())).filter(hasNoBox));
  return { view: "payments", ...others, ...boxes, search: withoutSecret(search), ...dates };
});
offerDownload($("export"), (place) => [`/dashboard/payments.csv?${asQuery(place)}`, "payments.csv"]);
