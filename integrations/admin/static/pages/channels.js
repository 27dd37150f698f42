// Revenue that has not reached the wallet is never left unmarked.
function showUncollected(place, figures) {
  place.hidden = !Number(figures?.uncollected);
  if (place.hidden) return;
  const text = `Of this revenue, ${money(figures.collected)} is collected, and ${money(figures.uncollected)} is `;
  const drawn = element("span", "", text, link("still in channels", { view: "channels" }), ".");
  if (!drawn.isEqualNode(place.firstChild)) fill(place, drawn);
}

function channelState(channel) {
  if (channel.attention) return lines(badge("Needs attention", "warn"), aside(capital(channel.attention)));
  return badge(capital(channel.state), channel.state === "open" ? "good" : "");
}

async function refreshChannels() {
  const answer = await load(`/api/channels?${query({ offset: offsetOf("offset"), limit: PAGE_SIZE })}`);
  const { channels, total, transfers } = answer;
  const ofChannel = (cell) => (row) => (row === total ? "" : cell(row));
  const amount = (name) => [capital(name), "number named", (row) => money(row[name])];
  const payer = (row) => (row === total ? "Total" : lines(link(shortened(row.payer), { view: "payments", search: row.payer }), shortened(row.id)));
  table($("channel-list"), channels, [
    ["Payer and channel", "wide", payer],
    ["Status", "", ofChannel(channelState)],
    ["Network", "keep soft", ofChannel((row) => networkName(row.network))],
    ...["earned", "collected", "uncollected", "unspent"].map(amount),
  ], { empty: "No channels yet. One appears here with its first deposit.", total, below: offsetPager("offset", answer.total_count) });
  table($("channel-transfers"), transfers, [
    ["Amount", "number amount", (row) => money(row.amount)],
    ["Kind", "", (row) => (row.kind === "sweep" ? badge("Collected", "good") : badge("Deposit returned"))],
    ["To", "keep", (row) => shortened(row.to)],
    ["Transaction", "prose", (row) => transactionLink(row.network, row.transaction) || "None on record"],
    ["Date", "keep soft", (row) => moment(row.time)],
  ], { empty: "Nothing has left a channel yet." });
}
