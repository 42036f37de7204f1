// One steered charge by an independent client: node charger.cjs ADDRESS NAME PASSWORD VERSION
// It prints the limits that its transaction was given. Strict mode checks every message.
const { RPCClient } = require("ocpp-rpc");

const [endpoint, identity, password, version] = process.argv.slice(2);
const client = new RPCClient({
  endpoint, identity, password, protocols: [`ocpp${version}`], strictMode: true, reconnect: false,
});
const old = version === "1.6", now = () => new Date().toISOString(), limits = [];

client.on("strictValidationFailure", ({ error }) => { console.error(error); process.exit(1); });
client.handle("ChangeConfiguration", () => ({ status: "Accepted" }));
client.handle("SetVariables", ({ params: { setVariableData: [{ component, variable }] } }) =>
  ({ setVariableResult: [{ attributeStatus: "Accepted", component, variable }] }));
client.handle("SetChargingProfile", ({ params }) => {
  const profile = params.csChargingProfiles ?? params.chargingProfile;
  const schedule = [profile.chargingSchedule].flat()[0];
  if (profile.chargingProfilePurpose === "TxProfile" && schedule.duration > 0) {
    limits.push(schedule.chargingSchedulePeriod[0].limit);
  }
  return { status: "Accepted" };
});

async function until(done) {
  while (!done()) await new Promise((resolve) => setTimeout(resolve, 20));
}

function event(eventType, seqNo, kwh) {
  const sampledValue = [{ value: kwh, unitOfMeasure: { unit: "Wh", multiplier: 3 } }];
  return client.call("TransactionEvent", {
    eventType, seqNo, timestamp: now(), triggerReason: "Trigger", transactionInfo: { transactionId: "t1" },
    evse: { id: 1 }, idToken: { idToken: "tag", type: "ISO14443" }, meterValue: [{ timestamp: now(), sampledValue }],
  });
}

async function charge16() {
  await client.call("BootNotification", { chargePointVendor: "v", chargePointModel: "m" });
  await client.call("Authorize", { idTag: "tag" });
  const start = { connectorId: 1, idTag: "tag", meterStart: 5000, timestamp: now() };
  const { transactionId } = await client.call("StartTransaction", start);
  await until(() => limits.length);
  const meterValue = [{ timestamp: now(), sampledValue: [{ value: "8", unit: "kWh" }] }];
  await client.call("MeterValues", { connectorId: 1, transactionId, meterValue });
  await until(() => limits.at(-1) === 0);
  await client.call("StopTransaction", { transactionId, meterStop: 8000, timestamp: now() });
}

async function charge201() {
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "v", model: "m" } });
  await event("Started", 0, 5);
  const acChargingParameters = { energyAmount: 2000, evMinCurrent: 6, evMaxCurrent: 32, evMaxVoltage: 230 };
  const chargingNeeds = { requestedEnergyTransfer: "AC_single_phase", acChargingParameters };
  await client.call("NotifyEVChargingNeeds", { evseId: 1, chargingNeeds });
  await until(() => limits.length);
  await event("Updated", 1, 7);
  await until(() => limits.at(-1) === 0);
  await event("Ended", 2, 7);
}

client.connect()
  .then(old ? charge16 : charge201)
  .then(() => client.call("Heartbeat", {}))
  .then(() => { console.log(JSON.stringify(limits)); return client.close(); });
