const RECORD_KINDS = { overrides: "override", prices: "price", keys: "key", payments: "payment" };
const ACTIONS = { create: "Created", update: "Changed", delete: "Deleted", resolve: "Resolved" };
const BOOKKEEPING = ["updated_at", "config_hash"];

function flattened(value, path = "") {
  if (value === null || typeof value !== "object") return value === null ? {} : { [path]: String(value) };
  return Object.assign({}, ...Object.entries(value).map(([key, inner]) => flattened(inner, path ? `${path}.${key}` : key)));
}

function actionOf({ kind, action, before, after }) {
  if (kind === "keys" && action === "update") return before.hint === after.hint ? "Revoked" : "Rotated";
  return ACTIONS[action];
}

function differences({ kind, before, after }) {
  const record = after ?? before;
  if (kind === "keys") return record.hint;
  if (!before || !after) return kind === "prices" ? priceInWords(record) : record.pattern;
  const [was, is] = [flattened(before), flattened(after)];
  const changed = Object.keys({ ...was, ...is }).filter((field) => was[field] !== is[field] && !BOOKKEEPING.includes(field));
  return lines(...changed.map((field) => element("span", "", element("span", "mono", field), `: ${was[field] ?? "none"} → ${is[field] ?? "none"}`)));
}

const refreshAudit = guarded(async () => {
  const place = session.place;
  const offset = Number(place.offset ?? 0);
  const { changes } = await api(`/api/governance/audit?limit=${PAGE_SIZE + 1}&offset=${offset}`);
  if (session.place !== place) return;
  const page = changes.slice(0, PAGE_SIZE);
  const subject = ({ kind, before, after, record_id: id }) =>
    kind === "payments" ? link(shortened(id), { view: "payment", id }) : (after ?? before).name ?? (after ?? before).invoiceDisplayName;
  table($("audit-list"), page, [
    ["Date", "keep soft", (change) => moment(change.time)],
    ["Action", "keep", (change) => `${actionOf(change)} ${RECORD_KINDS[change.kind]}`],
    ["Record", "", subject],
    ["Details", "prose", differences],
    ["By", "soft", (change) => change.actor],
  ], "Nothing has been changed yet.");
  const turnTo = (start) => () => go({ view: "audit", offset: start });
  if (page.length) {
    $("audit-list").append(pager(`${offset + 1}–${offset + page.length}, newest first`, offset > 0 && turnTo(offset - PAGE_SIZE), changes.length > PAGE_SIZE && turnTo(offset + PAGE_SIZE)));
  }
});
