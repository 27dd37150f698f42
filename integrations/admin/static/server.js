// Asking the server, and saying plainly what went wrong.

const root = location.pathname.replace(/\/dashboard\/?$/, "");
const PATIENCE = 30_000; // milliseconds
const BAD_TOKEN = "That token was not accepted.";
// Thrown in place of an answer that was asked for by an earlier address.
const OVERTAKEN = new Error("The address has changed.");

// `param` names the field at fault. One that `mayPass` is no fault of the request's, so it is tried again.
class Failure extends Error {
  constructor(message, more = {}) {
    super(message);
    Object.assign(this, more);
  }
}

const trouble = { mayPass: false };

function complain(message, place = $("problem")) {
  write(place, message);
  place.hidden = !message;
}

function unreachable(changes) {
  const doubt = changes ? " It may have saved this, so look before you try again." : "";
  return new Failure(`The server cannot be reached.${doubt}`, { mayPass: true });
}

// `read` takes the whole answer, since a connection may also break half way.
async function send(path, { method = "GET", body, read = (response) => response.text(), changes = method !== "GET", patient } = {}) {
  const token = String.fromCharCode(...new TextEncoder().encode(session.token)); // a header holds bytes
  const options = { method, body: body && JSON.stringify(body), headers: { authorization: `Bearer ${token}` } };
  let response;
  try {
    response = await fetch(root + path, { ...options, signal: patient ? null : AbortSignal.timeout(PATIENCE) });
    if (response.ok) return await read(response);
  } catch {
    throw unreachable(changes);
  }
  if (response.status === 401) {
    signOut(session.about ? "The server no longer accepts your token. Sign in again." : BAD_TOKEN);
    throw OVERTAKEN;
  }
  const { message, param } = (await response.json().catch(() => null))?.error ?? {};
  const mayPass = response.status >= 500 || !message;
  if (!message) throw new Failure(`The server is not answering as it should (status ${response.status}).`, { mayPass });
  throw new Failure(capital(message.replace(`${param}: `, "")), { param, mayPass });
}

const asJson = (response) => (response.status === 204 ? {} : response.json());
const lookUp = (path) => send(path, { read: asJson });
const change = (method, path, body) => send(path, { method, body, read: asJson });

// What the place in the address shows. A `body` is only a long question.
async function load(path, body) {
  const place = session.place;
  const asking = send(path, { method: body ? "POST" : "GET", body, read: asJson, changes: false });
  return asking.finally(() => {
    if (session.place !== place) throw OVERTAKEN;
  });
}

function showFailure(error, form) {
  if (error === OVERTAKEN) return;
  trouble.mayPass = error.mayPass;
  if (form && showAtField(form, error)) return complain("");
  complain(error.mayPass ? `${error.message} Trying again…` : error.message);
}

// Runs an action, and shows what went wrong with it.
const guarded = (action, form) => async (...given) => {
  try {
    return await action(...given);
  } catch (error) {
    showFailure(error, form);
  }
};

// `addressOfFile` gives the path and the name, from the address as it is at the click.
function offerDownload(control, addressOfFile) {
  control.onclick = guarded(async () => {
    if (control.ariaDisabled) return;
    const [path, download] = addressOfFile(here());
    Object.assign(control, { ariaDisabled: true, textContent: "Exporting…" });
    let label = "Export failed: try again";
    try {
      const file = await send(path, { read: (response) => response.blob(), patient: true });
      Object.assign(element("a"), { href: URL.createObjectURL(file), download }).click();
      label = "Export CSV";
    } finally {
      Object.assign(control, { ariaDisabled: null, textContent: label });
    }
  });
}
