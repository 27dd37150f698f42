// The routes, the form that changes one's price, and the box that tries a request.

const ROUTE_PRICES = "/api/route-prices";
const HOLDS = "Every worker charges it within a second. Quotes that were given, and passes that were bought, still hold.";

const changePrice = guarded(async (name) => {
  const look = () => lookUp(`/dashboard/route?${query({ route: name })}`);
  let route = await look();
  const box = Object.assign(element("textarea"), { value: route.spelling ?? "", rows: 6, required: true, spellcheck: false, placeholder: "$0.02" });
  const parts = [
    facts([["Now", inWords(route.price)], ["Configured", route.live?.configured && inWords(route.live.configured)]]),
    element("p", "hint", "Write an amount, or what a settings file has under price, in YAML or JSON. It cannot name a function."),
    labelled("Price", box, "price"),
    element("p", "hint", HOLDS),
  ];
  async function save() {
    if (box.value === route.spelling) return null;
    const shown = route.spelling;
    route = await look();
    if (route.spelling !== shown) throw wrongField("price", `Someone has just changed it to: ${inWords(route.price)}. Save again to replace that.`);
    const wanted = { route: name, price: box.value };
    const seen = await warnFirst("route", wanted);
    return withWarnings(await change("PUT", ROUTE_PRICES, wanted), seen);
  }
  ask(`Change the price of ${name}`, parts, { save });
});

function restorePrice({ route, live: { id, configured } }) {
  const effect = configured ? `Its price goes back to: ${inWords(configured)}. ${HOLDS}` : "Any app that has this route goes back to its own price for it.";
  ask(`Restore the configured price of ${route}?`, [paragraph(effect)], {
    action: "Restore",
    save: async () => void (await change("DELETE", `${ROUTE_PRICES}?${query({ route, id })}`)),
  });
}

function rangeInWords({ range }) {
  if (!range) return "";
  const { amount, min, max } = range;
  if (amount) return money(amount);
  if (max) return `${money(min)} – ${money(max)}`;
  return Number(min) ? `from ${money(min)}` : "varies";
}

function routePriceInWords({ price, live, fixed }) {
  const changed = live && (live.problem ? badge("Changed, but not in force", "warn") : badge(`Changed on ${day(live.updated_at)}`, "info"));
  return lines(inWords(price), changed, live?.problem && capital(live.problem), fixed && aside(capital(fixed)));
}

async function drawRouteTable(place, isNewPlace) {
  if (isNewPlace) $("route-search").elements.search.value = place.search ?? "";
  const answer = await load(`/dashboard/routes?${query({ search: place.search, offset: offsetOf("routes"), limit: PAGE_SIZE })}`);
  $("route-search").hidden = !place.search && answer.total_count <= PAGE_SIZE;
  const actions = (route) => element("span", "",
    route.fixed ? "" : button("Change", () => changePrice(route.route)), route.live ? button("Restore", () => restorePrice(route)) : "");
  table($("routes"), answer.routes, [
    ["Route", "keep", (route) => Object.assign(element("span", "", route.route), { title: route.networks.join(", ") })],
    ["Range", "number", rangeInWords],
    ["Price", "prose", routePriceInWords],
    ["", "number", actions],
  ], { empty: place.search ? "No route matches." : "No routes are configured.", below: offsetPager("routes", answer.total_count) });
}

$("route-search").onsubmit = $("route-search").onchange = (event) => {
  event.preventDefault();
  go({ ...here(), routes: "", search: $("route-search").elements.search.value.trim() });
};

const trial = { isAsked: false, requested: 0 };
const trialBuyer = buyerPicker("As buyer", "buyer", "Anyone");

function forgetAnswer() {
  trial.requested++;
  $("explanation").replaceChildren();
}

function readHeaders(text) {
  const given = text.split("\n").filter((each) => each.trim());
  if (given.some((each) => !each.includes(":"))) throw wrongField("headers", "Write each header on its own line, as Name: value.");
  return Object.fromEntries(given.map((each) => each.split(/:(.*)/, 2).map((part) => part.trim())));
}

function checkBody(text) {
  try {
    if (/^\s*[{[]/.test(text)) JSON.parse(text);
  } catch {
    throw wrongField("body", "This is not valid JSON. Put each name and each text in double quotes.");
  }
}

function headlineOf({ route, scheme, price }) {
  if (!route) return "No priced route";
  return { upto: `Up to ${price}`, exact: price }[scheme] ?? "Free";
}

async function explain() {
  const ticket = trial.requested;
  const form = Object.fromEntries(new FormData($("trial")));
  checkBody(form.body);
  const answer = await load("/dashboard/try", { ...form, headers: readHeaders(form.headers), buyer: trialBuyer.read() });
  if (ticket !== trial.requested) return;
  trial.isAsked = true;
  fill($("explanation"), ...(answer.refused
    ? [element("p", "problem", `${answer.refused}: ${answer.message}`)]
    : [element("b", "", headlineOf(answer)), aside(answer.route), element("ol", "", ...answer.steps.map((step) => element("li", "", inWords(step))))]));
}

$("trial-buyer").append(...trialBuyer.nodes);
$("trial").oninput = () => {
  trial.isAsked = false;
  forgetAnswer();
};
$("trial").onsubmit = guarded(async (event) => {
  event.preventDefault();
  forgetAnswer();
  const wrong = firstWrongField($("trial"));
  if (wrong) return bringIntoView(wrong);
  await explain();
  $("explanation").scrollIntoView({ block: "nearest" });
}, $("trial"));
