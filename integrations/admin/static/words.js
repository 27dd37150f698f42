// How amounts and lengths of time are written. An amount that is decimal text stays exact.

const count = (number) => number.toLocaleString("en-US");
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const spoken = (name) => capital(name.replaceAll("_", " "));

// For surge prices and simulations, where cents are enough once there are dollars.
const dollars = (amount) =>
  Number(amount).toLocaleString("en-US", { style: "currency", currency: "USD", maximumFractionDigits: Math.abs(amount) < 1 ? 6 : 2 });

function money(text) {
  const [whole, fraction = ""] = text.replace("-", "").split(".");
  return `${text.startsWith("-") ? "−" : ""}$${count(BigInt(whole))}.${fraction.replace(/0+$/, "").padEnd(2, "0")}`;
}

// Decimal text times ten to the power of `places`.
function shifted(text, places) {
  const [whole, fraction = ""] = text.replace("$", "").split(".");
  const padding = "0".repeat(Math.abs(places));
  const digits = padding + whole + fraction + padding;
  const point = padding.length + whole.length + places;
  return `${BigInt(digits.slice(0, point))}.${digits.slice(point)}`.replace(/\.?0*$/, "");
}

const UNITS = { year: "P#Y", month: "P#M", week: "P#W", day: "P#D", hour: "PT#H", minute: "PT#M", second: "PT#S" };

// The [number, unit] pairs of an ISO 8601 duration. "P0D" has none.
function durationParts(iso) {
  const numbers = iso.match(/^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?$/) ?? [];
  return Object.keys(UNITS).map((unit, place) => [Number(numbers[place + 1]), unit]).filter(([number]) => number);
}

const duration = (iso) => durationParts(iso).map(([number, unit]) => plural(number, unit)).join(" ");

// A price's description, or one of its steps.
const inWords = (text) =>
  text.replace(/\b(pass for|tab of|the tab|the first \d+ in) (PT?\d[\dYMWDTHS]*)/g, (_, lead, iso) => `${lead.replace("the tab", "the tab of")} ${duration(iso)}`);

const NETWORKS = {
  "eip155:1": ["Ethereum", "https://etherscan.io"],
  "eip155:137": ["Polygon", "https://polygonscan.com"],
  "eip155:8453": ["Base", "https://basescan.org"],
  "eip155:42161": ["Arbitrum", "https://arbiscan.io"],
  "eip155:84532": ["Base Sepolia", "https://sepolia.basescan.org"],
  "solana:5eykt4UsFv8P8NJdTREpY1vzqKqZKvdp": ["Solana", "https://explorer.solana.com"],
};
const networkName = (network) => NETWORKS[network]?.[0] ?? network;
const shortened = (text) => Object.assign(element("span", "mono", text.length > 16 ? `${text.slice(0, 6)}…${text.slice(-4)}` : text), { title: text });
