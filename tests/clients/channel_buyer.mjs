// KEY=0x... node channel_buyer.mjs OPTIONS: the stock client, driven by JSON lines on stdin.
// `channel_buyer` in tests/support/clients.py says what the options and the lines are.
import { createInterface } from "node:readline";
import { createPublicClient, http } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { toClientEvmSigner } from "@x402/evm";
import { BatchSettlementEvmScheme } from "@x402/evm/batch-settlement/client";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";

const { rpc, signIn, salt } = JSON.parse(process.argv[2]);
const account = privateKeyToAccount(process.env.KEY);
const signer = rpc ? toClientEvmSigner(account, createPublicClient({ transport: http(rpc) })) : account;
const scheme = new BatchSettlementEvmScheme(signer, salt ? { salt } : undefined);
const client = new x402Client()
  .register("eip155:84532", scheme)
  .register("eip155:84532", new ExactEvmScheme(account));
if (signIn) {
  const { createSIWxClientExtension } = await import("@x402/extensions/sign-in-with-x");
  client.registerExtension(createSIWxClientExtension({ signers: [account] }));
}

async function buy(url, lose) {
  const sent = [];
  async function send(input, init) {
    const request = new Request(input, init);
    sent.push(Object.fromEntries(request.headers));
    const response = await fetch(request);
    if (lose && request.headers.has("payment-signature")) {
      await response.text();
      throw new Error("the response was lost");
    }
    return response;
  }
  try {
    const response = await wrapFetchWithPayment(send, client)(url);
    const headers = Object.fromEntries(response.headers);
    return { sent, status: response.status, headers, text: await response.text() };
  } catch (error) {
    return { sent, thrown: error.message };
  }
}

async function obey({ buy: url, count, lose, refund, amount }) {
  if (url) return Promise.all(Array.from({ length: count }, () => buy(url, lose)));
  return scheme.refund(refund, amount ? { amount } : undefined).catch(error => ({ thrown: error.message }));
}

for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await obey(JSON.parse(line))));
}
