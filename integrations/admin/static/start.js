const views = {
  live: refreshLive,
  report: refreshReport,
  payments: refreshPayments,
  payment: refreshPayment,
  buyers: refreshBuyers,
  channels: refreshChannels,
  prices: refreshPrices,
  audit: refreshAudit,
  simulator: runSimulation,
};
const FILTERS = { live: ["span"], report: ["by", "offset"] };
const nav = document.querySelector("nav");
const drawn = { address: null }; // of the last that could be shown

// The address says what is shown, so that links, reloading and the back button all work.
async function redraw() {
  const [before, cameFrom] = [session.view, session.place];
  // Or a link would show other days to someone in another zone.
  if (!here().time_zone) {
    const given = new URLSearchParams(location.hash.slice(1));
    given.set("time_zone", BROWSERS_ZONE);
    history.replaceState(null, "", `#${given}`);
  }
  session.place = here();
  const asked = Object.hasOwn(views, session.place.view) ? session.place.view : "live";
  const view = (session.view = session.token && session.about ? asked : null);
  const hadFocus = document.activeElement.closest("main");
  for (const name of Object.keys(views)) $(name).hidden = name !== view;
  for (const choice of nav.children) {
    choice.href = addressOf({ view: choice.dataset.view });
    choice.ariaCurrent = choice.dataset.view === (view === "payment" ? "payments" : view);
  }
  $("to-channels").hidden = !(session.about?.hasChannels || view === "channels");
  nav.hidden = $("account").hidden = !view;
  $("sign-in").hidden = Boolean(view);
  const tests = view ? session.about.networks.filter((network) => session.about.testNetworks.includes(network)) : [];
  $("test-network").hidden = !tests.length;
  $("test-network").textContent = `Test network: payments on ${tests.map(networkName).join(" and ")} are not real money.`;
  if (!view) return;
  showZone();
  clearErrors($(view));
  const hasMoved = view !== before && hadFocus;
  if (hasMoved) $(view).focus();
  // What another address showed must not be taken for this one's.
  if (view !== before) $(view).classList.add("unknown");
  await refresh(true);
  const row = hasMoved && cameFrom.id && $(view).querySelector(`[data-key="${CSS.escape(cameFrom.id)}"] a`);
  if (row && document.activeElement === $(view)) row.focus();
}

// No filter in an address is ignored. Those of Payments go to the server, which knows the rest.
function checkAddress(view) {
  const names = [...new URLSearchParams(location.hash.slice(1)).keys()];
  const repeated = names.find((name, place) => names.indexOf(name) !== place);
  if (repeated) throw new Failure(`The address gives “${repeated}” twice. Keep one.`);
  const known = FILTERS[view] && ["view", "time_zone", "since", "until", "money", ...FILTERS[view]];
  const unknown = names.find((name) => (known ? !known.includes(name) : name === "limit"));
  if (unknown) throw new Failure(`This page does not take “${unknown}”. Remove it from the address.`);
}

// Trying the same place again leaves alone what is being typed.
async function refresh(isNewPlace = false) {
  const [view, place, address] = [session.view, session.place, location.hash];
  const filters = $(view).querySelector("form.filters, #scenario");
  try {
    if (!isZone(zoneOf(place))) throw new Failure("The address names no time zone that this browser knows. Choose one above.");
    checkAddress(view);
    await views[view](place, isNewPlace);
    drawn.address = address;
    $(view).classList.remove("unknown");
    if ($(view).querySelector(".chart")) await loadCharts();
    if (session.place !== place) return;
    trouble.mayPass = false;
    complain("");
  } catch (error) {
    if (error === OVERTAKEN) return;
    if (drawn.address !== address) $(view).classList.add("unknown");
    showFailure(error, filters);
  }
}

function signOut(why = "") {
  sessionStorage.removeItem("token");
  session.token = session.about = null;
  trouble.mayPass = false;
  if ($("editor").open && !editor.mustBeFinished) {
    editor.isSetAside = true; // with what was typed, until the next sign-in
    $("editor").close();
  }
  redraw();
  complain(why);
  $("token").focus();
}

const signIn = guarded(async (token) => {
  if (!token || /[\0\r\n]/.test(token)) return signOut(BAD_TOKEN); // no header could carry it
  session.token = token;
  session.about = await lookUp("/dashboard/about");
  sessionStorage.setItem("token", token);
  await redraw();
  if (editor.isSetAside) $("editor").showModal();
  editor.isSetAside = false;
});

// Home keeps itself up to date, and whatever has failed is tried until it works.
function keepUp() {
  const isWatching = session.view === "live" && drawn.address === location.hash;
  if (!session.token || !(isWatching || trouble.mayPass)) return;
  return session.view ? refresh() : signIn(session.token);
}

async function repeat(action, milliseconds) {
  for (;;) {
    await new Promise((resume) => setTimeout(resume, milliseconds));
    if (!document.hidden) await action();
  }
}

const fragment = new URLSearchParams(location.hash.slice(1));
const known = fragment.get("token") ?? session.token;
fragment.delete("token"); // it must not stay in the history
history.replaceState(null, "", `${location.pathname}#${fragment}`);
onhashchange = () => (Object.hasOwn(here(), "token") ? location.reload() : redraw());
$("sign-out").onclick = () => signOut();
$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  complain("");
  signIn($("token").value.trim());
  $("token").value = "";
};
matchMedia("(prefers-color-scheme: dark)").onchange = redraw;

if (known) signIn(known);
else signOut();
repeat(keepUp, 1500);
repeat(advanceSimulation, 120);
