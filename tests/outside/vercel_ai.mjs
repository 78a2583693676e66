// Prints the error message that Vercel's AI SDK reports for each API, as JSON.
// Usage: node vercel_ai.mjs BASE_URL MODEL, with the key in CUSTOMER_KEY.

import { createAnthropic } from "@ai-sdk/anthropic";
import { createOpenAI } from "@ai-sdk/openai";
import { embed, streamText } from "ai";

globalThis.AI_SDK_LOG_WARNINGS = false;

const [baseURL, slug] = process.argv.slice(2);
const settings = { baseURL, apiKey: process.env.CUSTOMER_KEY };
const options = { maxRetries: 0, experimental_telemetry: { isEnabled: false } };
const openai = createOpenAI(settings);

async function streamError(model) {
  const stream = streamText({ ...options, model, prompt: "Hi", maxOutputTokens: 4, onError() {} });
  for await (const part of stream.fullStream) {
    if (part.type === "error") return part.error.message ?? part.error;
  }
  return null;
}

const messages = {
  chat: await streamError(openai.chat(slug)),
  completions: await streamError(openai.completion(slug)),
  responses: await streamError(openai.responses(slug)),
  messages: await streamError(createAnthropic(settings).messages(slug)),
  embeddings: await embed({ ...options, model: openai.embedding(slug), value: "Hi" }).then(
    () => null,
    (error) => error.message,
  ),
};
console.log(JSON.stringify(messages));
