// A minimal Node function that registers a key: one read, one signature check and one
// conditional put. It polls the Runtime API itself, which is cheaper than Lambda's own client.

import { Buffer } from "node:buffer";
import { createHash, createPublicKey, verify } from "node:crypto";
import { request } from "node:http";
import { env } from "node:process";

import { DynamoDBClient, GetItemCommand, PutItemCommand } from "@aws-sdk/client-dynamodb";

const dynamodb = new DynamoDBClient();
const TableName = env.KEYWARD_TABLE;

/**
 * @param {{headers: Record<string, string>, body: string}} event
 * @returns {Promise<{statusCode: number, body?: string}>}
 */
async function register({ headers, body }) {
  const workspace = headers.authorization.split("_")[1];
  const Key = { pk: { S: `workspace#${workspace}` }, sk: { S: "-" } };
  const { Item } = await dynamodb.send(new GetItemCommand({ TableName, Key, ConsistentRead: true }));
  const x = Buffer.from(Item?.public_key.S ?? "", "base64").toString("base64url");
  const publicKey = createPublicKey({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x } });
  const signature = Buffer.from(headers["x-baseten-signature"], "base64");
  if (!verify(null, Buffer.from(body), publicKey, signature)) {
    return { statusCode: 400 };
  }
  const { key } = JSON.parse(body);
  const item = {
    pk: { S: `peer#${workspace}#${key.slice(0, 16)}` },
    sk: { S: "-" },
    hash: { S: createHash("sha256").update(key).digest("hex") },
  };
  const ConditionExpression = "attribute_not_exists(pk)";
  await dynamodb.send(new PutItemCommand({ TableName, Item: item, ConditionExpression }));
  return { statusCode: 200, body: '{"ok":true}' };
}

/**
 * @param {string} path
 * @param {string} [body]
 * @returns {Promise<{id: unknown, text: string}>}
 */
function runtime(path, body) {
  const url = `http://${env.AWS_LAMBDA_RUNTIME_API}/2018-06-01/runtime/invocation/${path}`;
  return new Promise((resolve, reject) => {
    const call = request(url, { method: body ? "POST" : "GET" }, (reply) => {
      let text = "";
      reply.on("data", (chunk) => (text += chunk));
      reply.on("end", () => resolve({ id: reply.headers["lambda-runtime-aws-request-id"], text }));
    });
    call.on("error", reject).end(body);
  });
}

/** @returns {Promise<never>} */
async function main() {
  for (;;) {
    const { id, text } = await runtime("next");
    await runtime(`${id}/response`, JSON.stringify(await register(JSON.parse(text))));
  }
}

main();
