// An independent OCPP 2.1 client that checks every message. Its arguments: ADDRESS NAME PASSWORD TIME
const { RPCClient, createValidator } = require("ocpp-rpc");

// Release 2.2.1 ships the schemas of OCPP 2.1 under other ids than its strict mode looks for.
const schemas = require("ocpp-rpc/lib/schemas/ocpp2_1.json").map((schema) =>
  ({ ...schema, $id: schema.$id.replace(/Request$/, ".req").replace(/Response$/, ".conf") }));

const [endpoint, identity, password, start] = process.argv.slice(2);
const client = new RPCClient({
  endpoint, identity, password, protocols: ["ocpp2.1"], strictMode: true, reconnect: false,
  strictModeValidators: [createValidator("ocpp2.1", schemas)],
});
client.on("strictValidationFailure", ({ error }) => { console.error(error); process.exit(1); });

module.exports = { client, start };
