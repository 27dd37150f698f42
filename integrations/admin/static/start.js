const views = {
  live: refreshLive,
  payments: refreshPayments,
  payment: refreshPayment,
  buyers: refreshBuyers,
  prices: refreshPrices,
  audit: refreshAudit,
  simulator: runSimulation,
};
const nav = document.querySelector("nav");

// The address says what is shown, so that links, reloading and the back button all work.
function redraw() {
  session.place = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const asked = Object.hasOwn(views, session.place.view) ? session.place.view : "live";
  const view = (session.view = session.token && session.about ? asked : null);
  for (const name of Object.keys(views)) $(name).hidden = name !== view;
  for (const choice of nav.children) choice.ariaCurrent = choice.hash === `#view=${view === "payment" ? "payments" : view}`;
  nav.hidden = $("sign-out").hidden = !view;
  $("sign-in").hidden = Boolean(view);
  const tests = view ? session.about.networks.filter((network) => session.about.testNetworks.includes(network)) : [];
  $("test-network").hidden = !tests.length;
  $("test-network").textContent = `Test network: payments on ${tests.map(networkName).join(" and ")} are not real money.`;
  if (view) views[view]();
}

function signOut(why = "") {
  sessionStorage.removeItem("token");
  session.token = null;
  redraw();
  complain(why);
}

// A script tag cannot send the token, so the library is fetched and then run from memory.
async function loadCharts() {
  if (window.Plotly) return;
  const src = URL.createObjectURL(await (await send("/dashboard/plotly.js")).blob());
  await new Promise((onload, onerror) => document.head.append(Object.assign(element("script"), { src, onload, onerror })));
}

async function signIn(token) {
  session.token = token;
  await loadCharts().catch((error) => (session.chartsMissing = session.token ? error.message : ""));
  if (!session.token) return;
  sessionStorage.setItem("token", token);
  await guarded(async () => (session.about = await api("/dashboard/about")))();
  redraw();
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
onhashchange = () => (location.hash.includes("token=") ? location.reload() : redraw());
$("sign-out").onclick = () => signOut();
$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  signIn($("token").value.trim());
  $("token").value = "";
};
matchMedia("(prefers-color-scheme: dark)").onchange = redraw;

if (known) signIn(known);
else redraw();
repeat(() => session.view === "live" && refreshLive(), 1500);
repeat(advanceSimulation, 120);
