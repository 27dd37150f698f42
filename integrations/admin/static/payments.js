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
const FILTERS = ["search", "state", "route", "buyer", "since", "attention"];
const paymentPlace = (payment) => ({ view: "payment", id: payment.id });

function stateBadge(payment) {
  if (payment.trouble) return badge("Needs attention", "warn");
  if (Number(payment.refunded)) return badge(payment.refunded === payment.charged ? "Refunded" : "Partly refunded");
  return badge(...STATE_LOOKS[payment.state]);
}

// Of a payment that took no money, what it was for.
const UNPAID = ["pending", "unspent", "released", "refused"];
const amountOf = (payment) => (payment.estimated ? "≈ " : "") + money(UNPAID.includes(payment.state) ? payment.quoted : payment.charged);
const buyerName = (payment) => payment.buyerName ?? payment.buyer;

function paymentTable(place, payments, whenEmpty) {
  const story = (payment) => payment.trouble ?? inWords(payment.steps.join(" → ")) + (payment.reason ? ` (${payment.reason})` : "");
  table(place, payments, [
    ["Amount", "number amount", (payment) => link(amountOf(payment), paymentPlace(payment))],
    ["Status", "", stateBadge],
    ["Route", "keep", (payment) => payment.route],
    ["Buyer", "keep", (payment) => buyerName(payment) ?? shortened(payment.payer ?? "")],
    ["Details", "story", (payment) => Object.assign(element("span", "", story(payment)), { title: story(payment) })],
    ["Date", "keep soft", (payment) => moment(payment.time)],
  ], whenEmpty, paymentPlace);
}

// One box finds all four, since each has a shape of its own. `payer` takes a buyer's id too.
function asFilters({ search = "", state, route, buyer, since, attention }) {
  const isTransaction = /^(0x[0-9a-f]{64}|[1-9A-Z]{80,90})$/i.test(search);
  const start = since && new Date(`${since}T00:00`).toISOString();
  return { [isTransaction ? "transaction" : "payer"]: search, state, route, buyer, attention, since: start };
}

const refreshPayments = guarded(async () => {
  const place = session.place;
  const form = $("payment-filters").elements;
  const routes = [...session.about.routes, place.route].filter(Boolean);
  offer(form.route, { "": "Any route", ...Object.fromEntries(routes.map((route) => [route, route])) }, place.route);
  offer(form.state, { "": "Any status", ...Object.fromEntries(session.about.states.map((state) => [state, STATE_LOOKS[state][0]])) }, place.state);
  for (const name of ["search", "since", "buyer"]) form[name].value = place[name] ?? "";
  form.attention.checked = Boolean(place.attention);
  $("clear-filters").hidden = !FILTERS.some((name) => place[name]);
  $("buyer-filter").hidden = !place.buyer;
  $("buyer-filter").textContent = `Buyer: ${place.buyer}`;

  // The ids at which each page so far began, so that a link or a reload keeps its place.
  const trail = place.pages?.split(" ") ?? [];
  const answer = await api(`/dashboard/payments?${query({ ...asFilters(place), before: trail.at(-1), limit: PAGE_SIZE })}`);
  if (session.place !== place) return;
  const { payments } = answer;
  paymentTable($("payment-list"), payments, $("clear-filters").hidden ? "No payments yet." : "No payment matches.");
  const turnTo = (ids) => () => go({ ...place, pages: ids.join(" ") });
  const first = trail.length * PAGE_SIZE;
  if (payments.length) {
    $("payment-list").append(pager(`${count(first + 1)}–${count(first + payments.length)}, newest first`,
      trail.length > 0 && turnTo(trail.slice(0, -1)), answer.has_more && turnTo([...trail, payments.at(-1).id])));
  }
});

$("payment-filters").onsubmit = $("payment-filters").onchange = (event) => {
  event.preventDefault();
  const filters = Object.fromEntries(new FormData($("payment-filters")));
  const search = filters.search.trim();
  go(/^pay_[0-9a-f]{32}$/.test(search) ? { view: "payment", id: search } : { view: "payments", ...filters, search });
};

$("export").onclick = guarded(async () => {
  Object.assign($("export"), { disabled: true, textContent: "Exporting…" });
  try {
    const file = await (await send(`/dashboard/payments.csv?${query(asFilters(session.place))}`)).blob();
    Object.assign(element("a"), { href: URL.createObjectURL(file), download: "payments.csv" }).click();
  } finally {
    Object.assign($("export"), { disabled: false, textContent: "Export CSV" });
  }
});
