const GROUPS = { day: "Day", month: "Month", route: "Route", price: "Amount charged" };

function periods() {
  const month = `${wallClock(session.about.now).slice(0, 7)}-01`;
  const year = `${month.slice(0, 4)}-01-01`;
  const lasting = (since, months) => ({ since, until: later(since, { months }) });
  return { "This month": lasting(month, 1), "Last month": lasting(later(month, { months: -1 }), 1), "This year": lasting(year, 12), "All time": {} };
}

const asReport = (place) => ({ by: place.by ?? "day", since: place.since, until: place.until, money: place.money, time_zone: zoneOf(place) });

// Test money is never left unmarked among real money.
function showMoney(place, revenue, testRevenue) {
  const chosen = session.place.money;
  const having = (label, kind) => link(label, { ...here(), pages: "", money: kind });
  const isMixed = Number(testRevenue) && testRevenue !== revenue;
  const parts = chosen && chosen !== "all"
    ? [`Only ${chosen} money is counted. `, having("Count all", "")]
    : isMixed ? [`${money(testRevenue)} of this revenue is test money. `, having("Leave it out", "real")] : [];
  place.hidden = !parts.length;
  const drawn = element("span", "", ...parts);
  if (!drawn.isEqualNode(place.firstChild)) fill(place, drawn);
}

// The payments behind a row, which are those of its day or month that are also in the period.
function paymentsBehind({ key }, { by, since = "", until, money: kind }) {
  if (by === "route") return { view: "payments", route: key, since, until, money: kind };
  const start = by === "month" ? `${key}-01` : key;
  const end = later(start, by === "month" ? { months: 1 } : { days: 1 });
  return { view: "payments", since: since > start ? since : start, until: until && until < end ? until : end, money: kind };
}

async function refreshReport(place, isNewPlace) {
  const wanted = asReport(place);
  if (isNewPlace) showDates($("report-filters"), place);
  offer($("report-filters").elements.by, GROUPS, wanted.by);
  const [report, about] = await Promise.all([load(`/api/report?${query(wanted)}`), load("/dashboard/about")]);
  session.about = about;
  const choices = Object.fromEntries(Object.entries(periods()).map(([label, period]) => [label, { view: "report", by: place.by, money: place.money, ...period }]));
  showChoices($("periods"), choices, ({ since, until }) => since === place.since && until === place.until);

  showMoney($("report-money"), report.total.revenue, report.total.test_revenue);
  showUncollected($("report-uncollected"), report.total);

  const name = (row) => {
    if (row === report.total) return "Total";
    return wanted.by === "price" ? money(row.key) : link(row.key, paymentsBehind(row, wanted));
  };
  const isPaged = report.rows.length > 400; // a year of days fits one page
  const offset = offsetOf("offset");
  table($("report-rows"), isPaged ? report.rows.slice(offset, offset + PAGE_SIZE) : report.rows, [
    [GROUPS[wanted.by], "wide", name],
    ["Payments", "number named", (row) => count(row.payments)],
    ["Revenue", "number named", (row) => money(row.revenue)],
    ...(Number(report.total.uncollected) ? [["Uncollected", "number named", (row) => money(row.uncollected)]] : []),
    ["Refunds", "number named", (row) => count(row.refunds)],
    ["Refunded", "number named", (row) => money(row.refunded)],
    ["Net", "number named strong", (row) => money(row.net)],
  ], { empty: "Nothing was earned in this period.", total: report.total, below: isPaged && offsetPager("offset", report.rows.length) });
}

followBoxes($("report-filters"), (dates) => ({ view: "report", by: $("report-filters").elements.by.value, money: here().money, ...dates }));
offerDownload($("export-report"), (place) => {
  const wanted = asReport(place);
  const name = ["report", "by", wanted.by, wanted.since?.slice(0, 10), wanted.time_zone.replaceAll("/", "-")].filter(Boolean).join("-");
  return [`/api/report?${query({ ...wanted, format: "csv" })}`, `${name}.csv`];
});
