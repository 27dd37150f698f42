// KEY=0x... node pay.mjs CLIENT URL: posts a form with the named client, which pays. Uses no RPC.
import { privateKeyToAccount } from "viem/accounts";

const [name, url] = process.argv.slice(2);
const account = privateKeyToAccount(process.env.KEY);
const form = new FormData();
form.set("size", "large");
form.set("scan", new Blob(["a page"], { type: "text/plain" }), "scan.txt");

async function officialClient(x402Client) {
  const { ExactEvmScheme } = await import("@x402/evm/exact/client");
  return new x402Client().register("eip155:84532", new ExactEvmScheme(account));
}

async function post(payingFetch, receiptHeader = "payment-response") {
  const response = await payingFetch(url, { method: "POST", body: form });
  return [response.status, await response.text(), response.headers.get(receiptHeader)];
}

const clients = {
  async "@x402/fetch"() {
    const { wrapFetchWithPayment, x402Client } = await import("@x402/fetch");
    return post(wrapFetchWithPayment(fetch, await officialClient(x402Client)));
  },
  async "@x402/axios"() {
    const { default: axios } = await import("axios");
    const { wrapAxiosWithPayment, x402Client } = await import("@x402/axios");
    const paying = wrapAxiosWithPayment(axios.create(), await officialClient(x402Client));
    const response = await paying.post(url, form);
    return [response.status, response.data, response.headers["payment-response"]];
  },
  async "x402-fetch"() {
    const { wrapFetchWithPayment } = await import("x402-fetch");
    return post(wrapFetchWithPayment(fetch, account), "x-payment-response");
  },
  async "@faremeter/fetch"() {
    const { wrap } = await import("@faremeter/fetch");
    const { createPaymentHandler } = await import("@faremeter/payment-evm/exact");
    const wallet = { chain: { id: 84532 }, address: account.address, account };
    return post(wrap(fetch, { handlers: [createPaymentHandler(wallet)], retryCount: 0 }));
  },
};

const [status, body, receipt] = await clients[name]();
console.log(JSON.stringify({ status, body, receipt }));
