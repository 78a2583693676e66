// An application on the real better-auth, with its data in `auth.db` in the working folder.
// Usage: node better_auth.mjs COMMAND JSON. Prints the command's result as JSON.

import { apiKey } from "@better-auth/api-key";
import { betterAuth } from "better-auth";
import { getMigrations } from "better-auth/db/migration";
import { SqliteDialect } from "kysely";
import Database from "libsql";

const options = {
  database: { type: "sqlite", dialect: new SqliteDialect({ database: new Database("auth.db") }) },
  baseURL: "http://127.0.0.1",
  secret: "a scratch secret, which protects nothing at all",
  telemetry: { enabled: false },
  logger: { disabled: true },
  emailAndPassword: { enabled: true },
  // By default a key lasts at least a day.
  plugins: [apiKey({ keyExpiration: { minExpiresIn: 0 } })],
};
await (await getMigrations(options)).runMigrations();
const { api } = betterAuth(options);

const commands = {
  // Creates a user, and a key for each entry of `keys`.
  async create({ user, keys }) {
    const account = { name: user, email: `${user}@example.com`, password: "scratch password" };
    const { id } = (await api.signUpEmail({ body: account })).user;
    const made = {};
    for (const [name, fields] of Object.entries(keys)) {
      const key = await api.createApiKey({ body: { userId: id, name, ...fields } });
      made[name] = { key: key.key, id: key.id, user: id, email: account.email };
    }
    return made;
  },

  disable: ({ id, user }) => api.updateApiKey({ body: { keyId: id, userId: user, enabled: false } }),

  // Only a key's signed-in owner can delete it.
  async delete({ id, email }) {
    const body = { email, password: "scratch password" };
    const { headers } = await api.signInEmail({ body, returnHeaders: true });
    const cookie = headers.get("set-cookie").split(";")[0];
    return api.deleteApiKey({ body: { keyId: id }, headers: new Headers({ cookie }) });
  },

  async verify(keys) {
    const codes = [];
    for (const key of keys) {
      const { valid, error } = await api.verifyApiKey({ body: { key } });
      codes.push(valid ? "VALID" : error.code);
    }
    return codes;
  },
};

const [command, argument] = process.argv.slice(2);
console.log(JSON.stringify(await commands[command](JSON.parse(argument))));
