// Days, which are those of one time zone on every page, and the boxes that choose some of them.

const BROWSERS_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
// Some browsers list these only by their former names.
const RENAMED_ZONES = ["America/Nuuk", "Asia/Ho_Chi_Minh", "Asia/Kathmandu", "Asia/Kolkata", "Asia/Yangon", "Europe/Kyiv"];
const DATE = /^\d{4}-\d\d-\d\d$/;

const zoneOf = (place) => place.time_zone || BROWSERS_ZONE;
const inZone = (time, locale, options) => new Date(time).toLocaleString(locale, { ...options, timeZone: zoneOf(session.place) });
const day = (time) => inZone(time, "en-US", { dateStyle: "medium" });
const moment = (time, timeStyle = "short") =>
  Object.assign(element("time", "", inZone(time, "en-US", { dateStyle: "medium", timeStyle })), { title: time });
// As "2026-01-31 09:15:00", which a chart shows as it is.
const wallClock = (seconds) => inZone(seconds * 1000, "sv-SE");

function isZone(timeZone) {
  try {
    return Boolean(new Intl.DateTimeFormat("en-US", { timeZone }));
  } catch {
    return false;
  }
}

const isDate = (text) => DATE.test(text) && new Date(text).toJSON()?.startsWith(text);

function later(date, { days = 0, months = 0 }) {
  const moved = new Date(date);
  moved.setUTCMonth(moved.getUTCMonth() + months, moved.getUTCDate() + days);
  return moved.toISOString().slice(0, 10);
}

// The address has `until`, which is not included, as in the API. People name the last day that is.
// A time of day in the address is shown as text, which a box for dates could not do.
function showDates(form, { since = "", until = "" }) {
  const through = isDate(until) ? later(until, { days: -1 }) : until;
  for (const [box, value] of [[form.elements.since, since], [form.elements.until, through]]) {
    const type = !value || isDate(value) ? "date" : "text";
    if (box.type !== type) box.type = type;
    if (box.value !== value) box.value = value;
  }
}

// Null while a date is half typed.
function readDates(form) {
  const { since, until } = form.elements;
  if (!since.validity.valid || !until.validity.valid) return null;
  return { since: since.value, until: isDate(until.value) ? later(until.value, { days: 1 }) : until.value };
}

// Has a form's boxes change the address, as soon as they make sense.
function followBoxes(form, placeFor) {
  form.onchange = form.onsubmit = (event) => {
    event.preventDefault();
    const dates = readDates(form);
    if (dates) go(placeFor(dates));
    else if (event.type === "submit" || event.target.type !== "date") firstWrongField(form);
  };
  form.addEventListener("focusout", () => readDates(form) || firstWrongField(form));
}

// `choices` maps labels to places.
function showChoices(place, choices, isCurrent) {
  const links = Object.entries(choices).map(([label, each]) => Object.assign(link(label, each), { ariaCurrent: isCurrent(each) }));
  if (place.innerHTML !== links.map((each) => each.outerHTML).join("")) fill(place, ...links);
}

function showZone() {
  const zone = zoneOf(session.place);
  const zones = new Set([BROWSERS_ZONE, "UTC", ...[...Intl.supportedValuesOf("timeZone"), ...RENAMED_ZONES].sort(), zone]);
  offer($("time-zone"), Object.fromEntries([...zones].map((name) => [name, name.replaceAll("_", " ")])), zone);
}

$("time-zone").onchange = () => go({ ...here(), pages: "", time_zone: $("time-zone").value });
