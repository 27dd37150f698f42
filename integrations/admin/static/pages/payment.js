const UNFINISHED = ["pending", "settling", "unknown", "unspent"];

function transactionLink(network, transaction) {
  const explorer = NETWORKS[network]?.[1];
  if (!transaction || !explorer) return transaction && element("span", "mono", transaction);
  return Object.assign(element("a", "mono", transaction), { href: `${explorer}/tx/${encodeURIComponent(transaction)}`, target: "_blank", rel: "noreferrer" });
}

function usageFact([path, value]) {
  const label = spoken(path.replace(/^steps\.(\d+)\./, (_, place) => `step ${Number(place) + 1}: `));
  if (path === "reported_cost") return [label, money(value)];
  return [label, /^\d+$/.test(value) ? count(Number(value)) : value];
}

function resolve(payment, isCorrection = false) {
  const record = async (word) => void (await change("POST", `/api/payments/${payment.id}/resolve`, word));
  const title = `${isCorrection ? "Correct" : "Resolve"} the payment of ${amountOf(payment)} for ${payment.route}`;
  const note = element("p", "hint", `This changes the record of ${payment.id} only. It moves no money.`);
  if (!isCorrection && !UNFINISHED.includes(payment.state)) {
    const parts = [paragraph(`It is flagged: ${payment.attention}. Clear the flag once you have dealt with that.`), note];
    return ask(title, parts, { action: "Clear the flag", save: () => record({}) });
  }
  const found = Object.assign(select({ "": "Choose…", yes: "The buyer was charged", no: "The buyer was not charged" }), { required: true });
  const transaction = input(payment.transaction, { placeholder: "0x…" });
  const hash = labelled("Transaction", transaction, "transaction");
  ask(title, [labelled("What the chain shows", found, "charged"), hash, note], {
    action: "Record it",
    update: () => reveal(hash, found.value === "yes"),
    save: () => record({ charged: found.value === "yes", transaction: transaction.disabled ? null : transaction.value }),
  });
}

function troubleCard(payment) {
  const canResolve = payment.attention || UNFINISHED.includes(payment.state);
  const refund = payment.state === "settled" && element("span", "hint", "To pay the buyer back: ", element("code", "", `x402-pricing payments refund ${payment.id}`));
  return element("div", "card notice", lines(element("b", "", capital(payment.trouble)), refund), canResolve ? button("Resolve", () => resolve(payment), "primary") : "");
}

function responseInWords({ status, cut_off: sent, state }) {
  const began = status === null ? "None on record" : `Status ${status}`;
  if (sent !== null) return badge(`${began}, cut off after ${plural(sent, "byte")}`, "warn");
  return status === null && state === "pending" ? "None yet" : began;
}

const collectedInWords = ({ uncollected }) => (Number(uncollected) ? `Not yet: ${money(uncollected)} is still in its channel` : "In full");

async function refreshPayment({ id, ...list }) {
  $("back-to-payments").href = addressOf({ ...list, view: "payments" });
  if (!id) throw new Failure("The address names no payment.");
  const payment = await load(`/dashboard/payments/${encodeURIComponent(id)}`);
  const notes = Object.entries(payment.notes ?? {}).map(([name, value]) => [name, String(value)]);
  const card = (title, ...content) => element("div", "card", element("h3", "", title), ...content);
  const mono = (text) => text && element("span", "mono", text);
  const isTest = session.about.testNetworks.includes(payment.network);
  const usage = Object.entries(flattened(payment.usage)).map(usageFact);
  const refunds = element("div");
  table(refunds, payment.refunds ?? [], [
    ["Amount", "number amount", (refund) => money(refund.amount)],
    ["Status", "", (refund) => (refund.state === "sent" ? badge("Sent", "good") : badge("Unfinished", "warn"))],
    ["Transaction", "prose", (refund) => transactionLink(payment.network, refund.transaction)],
    ["Date", "keep soft", (refund) => moment(refund.time)],
  ], {});
  fill($("payment-detail"),
    element("div", "bar title", element("h2", "", amountOf(payment), " ", stateBadge(payment)), element("span", "mono soft", payment.id)),
    payment.trouble ? troubleCard(payment) : "",
    element("div", "columns",
      element("div", "",
        card("Summary", facts([
          ["Date", moment(payment.time, "long")],
          ["Route", link(payment.route, { view: "payments", route: payment.route })],
          ["Path", mono(payment.path)],
          ["Response", responseInWords(payment)],
          ["State", STATE_LOOKS[payment.state][0]],
          ["Reason", payment.canCorrect ? element("span", "", `${payment.reason} `, button("Correct", () => resolve(payment, true))) : payment.reason],
          ["Quoted", (payment.scheme === "upto" ? "Up to " : "") + money(payment.quoted)],
          [payment.state === "unknown" ? "May have been charged" : "Charged", money(payment.charged) + (payment.estimated ? ", estimated" : "")],
          ["Collected", payment.channel && payment.state === "settled" && collectedInWords(payment)],
          ["Could not be charged", payment.shortfall && money(payment.shortfall)],
          ["Refunded", payment.refunded && money(payment.refunded)],
          ["Buyer", payment.buyer && link(buyerName(payment), { view: "buyers", search: payment.buyer })],
        ])),
        notes.length ? card("Your app's notes", facts(notes)) : "",
        card("How it was priced", element("ol", "steps", ...payment.steps.map((step) => element("li", "", inWords(step))))),
        usage.length ? card("Usage", facts(usage)) : ""),
      element("div", "",
        card("Transfer", payment.payer ? facts([
          [payment.channel ? "Deposit" : "Transaction", transactionLink(payment.network, payment.transaction) ?? "None on record"],
          ["Channel", payment.channel && link(payment.channel, { view: "channels" }, "mono")],
          ["From", link(payment.payer, { view: "payments", search: payment.payer }, "mono")],
          ["To", mono(payment.pay_to)],
          ["Network", networkName(payment.network) + (isTest ? ", a test network" : "")],
          ["Asset", mono(payment.asset)],
          ["Scheme", payment.scheme],
        ]) : element("p", "hint", "None: this request was served on a pass, an allowance or a tab.")),
        payment.refunds ? card("Refunds", refunds) : "")),
  );
}
