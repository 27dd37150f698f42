// KEY=0x... node pay_tool.mjs URL, or COMMAND ARGUMENT...: buys the tool "render" with the TypeScript MCP client.
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { x402Client } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const [target, ...args] = process.argv.slice(2);
const payer = new x402Client().register("eip155:84532", new ExactEvmScheme(privateKeyToAccount(process.env.KEY)));
const client = new Client({ name: "buyer", version: "1" });
const errors = []; // such as a line on the server's standard output that is no message
client.onerror = (error) => errors.push(String(error));
await client.connect(
  target.startsWith("http://")
    ? new StreamableHTTPClientTransport(new URL(target))
    : new StdioClientTransport({ command: target, args, env: process.env, stderr: "ignore" }),
);

await client.listTools(); // from now on it checks results against their schemas
const call = { name: "render", arguments: { pages: 3 } };
const challenge = await client.callTool(call);
const payment = await payer.createPaymentPayload(JSON.parse(challenge.content[0].text));
const result = await client.callTool({ ...call, _meta: { "x402/payment": payment } });
console.log(JSON.stringify({ result, errors }));
await client.close();
