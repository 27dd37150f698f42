const RECORD_KINDS = { overrides: "override", prices: "price", route_prices: "route's price", keys: "key", payments: "payment" };
const ACTIONS = { create: "Created", update: "Changed", delete: "Deleted", resolve: "Resolved", refund: "Refunded", flag: "Flagged" };
const ROUTE_PRICE_ACTIONS = { create: "Changed", delete: "Restored" };
const BOOKKEEPING = ["updated_at", "config_hash"];

function flattened(value, path = "") {
  if (value === null || typeof value !== "object") return value === null ? {} : { [path]: String(value) };
  return Object.assign({}, ...Object.entries(value).map(([key, inner]) => flattened(inner, path ? `${path}.${key}` : key)));
}

function actionOf({ kind, action, before, after }) {
  if (kind === "route_prices") return ROUTE_PRICE_ACTIONS[action] ?? ACTIONS[action];
  if (kind !== "keys" || action !== "update") return ACTIONS[action];
  if (before.hint === after.hint) return "Revoked";
  return before.revoked_at ? "Restored" : "Rotated";
}

function differences({ kind, before, after }) {
  const record = after ?? before;
  const spelled = (side) => (side ? (typeof side.price === "string" ? side.price : JSON.stringify(side.price)) : "as configured");
  if (kind === "keys") return record.hint;
  if (kind === "route_prices") return `${spelled(before)} → ${spelled(after)}`;
  if (!before || !after) return kind === "prices" ? priceInWords(record) : record.pattern;
  const [was, is] = [flattened(before), flattened(after)];
  const changed = Object.keys({ ...was, ...is }).filter((field) => was[field] !== is[field] && !BOOKKEEPING.includes(field));
  return lines(...changed.map((field) => element("span", "", element("span", "mono", field), `: ${was[field] ?? "none"} → ${is[field] ?? "none"}`)));
}

function subjectOf({ kind, before, after, record_id: id }) {
  const record = after ?? before;
  return kind === "payments" ? link(shortened(id), { view: "payment", id }) : record.name ?? record.invoiceDisplayName ?? record.route;
}

async function refreshAudit() {
  const offset = offsetOf("offset");
  const { changes } = await load(`/api/governance/audit?limit=${PAGE_SIZE + 1}&offset=${offset}`);
  const page = changes.slice(0, PAGE_SIZE);
  const from = (start) => ({ view: "audit", offset: Math.max(0, start) });
  const summary = page.length ? `${count(offset + 1)}–${count(offset + page.length)}, newest first` : "";
  table($("audit-list"), page, [
    ["Date", "keep soft", (change) => moment(change.time)],
    ["Action", "keep", (change) => `${actionOf(change)} ${RECORD_KINDS[change.kind]}`],
    ["Record", "", subjectOf],
    ["Details", "prose", differences],
    ["By", "soft", (change) => change.actor],
  ], {
    empty: offset ? "The trail does not go back so far." : "Nothing has been changed yet.",
    below: (summary || offset > 0) && pager(summary, offset > 0 && from(offset - PAGE_SIZE), changes.length > PAGE_SIZE && from(offset + PAGE_SIZE)),
  });
}
