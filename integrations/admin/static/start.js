const views = { live: refreshLive, prices: refreshPrices, simulator: runSimulation };
const nav = document.querySelector("nav");

function show(view) {
  session.view = view;
  for (const name of Object.keys(views)) $(name).hidden = name !== view;
  for (const choice of nav.children) choice.ariaCurrent = choice.dataset.view === view;
  nav.hidden = $("sign-out").hidden = !view;
  $("sign-in").hidden = Boolean(view);
  if (!view) return;
  history.replaceState(null, "", `#view=${view}`);
  views[view]();
}

function signOut(why = "") {
  sessionStorage.removeItem("token");
  session.token = null;
  show(null);
  complain(why);
}

// A script tag cannot send the token, so the library is fetched and then run from memory.
async function loadCharts() {
  if (window.Plotly) return;
  const src = URL.createObjectURL(await (await send("/dashboard/plotly.js")).blob());
  await new Promise((onload, onerror) => document.head.append(Object.assign(element("script"), { src, onload, onerror })));
}

async function signIn(token, view) {
  session.token = token;
  await loadCharts().catch((error) => (session.chartsMissing = session.token ? error.message : ""));
  if (!session.token) return;
  sessionStorage.setItem("token", token);
  show(Object.hasOwn(views, view) ? view : "live");
}

async function repeat(action, milliseconds) {
  for (;;) {
    await new Promise((resume) => setTimeout(resume, milliseconds));
    if (!document.hidden) await action();
  }
}

const fragment = new URLSearchParams(location.hash.slice(1));
history.replaceState(null, "", location.pathname); // a token in the link must not stay in the history
nav.onclick = ({ target }) => target.dataset.view && show(target.dataset.view);
$("sign-out").onclick = () => signOut();
$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  signIn($("token").value.trim(), fragment.get("view"));
  $("token").value = "";
};
matchMedia("(prefers-color-scheme: dark)").onchange = () => show(session.view);

const known = fragment.get("token") ?? session.token;
if (known) signIn(known, fragment.get("view"));
else show(null);
repeat(() => session.view === "live" && refreshLive(), 1500);
repeat(advanceSimulation, 120);
