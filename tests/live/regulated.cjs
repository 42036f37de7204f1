// An independent OCPP 2.1 charger with a car: node regulated.cjs ADDRESS NAME PASSWORD TIME
// For each line of input it charges that many seconds, reports its meter, and prints its amps.
const readline = require("node:readline");
const { client, start } = require("./strict.cjs");

const profiles = new Map();
let nowMs = Date.parse(start), wh = 0, seqNo = 0;

const period = (profile) => profile.chargingSchedule[0].chargingSchedulePeriod[0];

function amps() {
  const ofTransaction = [...profiles.values()].filter((each) => each.transactionId);
  const top = ofTransaction.sort((a, b) => b.stackLevel - a.stackLevel)[0];
  return top ? period(top).limit : 0;
}

client.handle("SetChargingProfile", ({ params: { chargingProfile } }) => {
  profiles.set(chargingProfile.id, chargingProfile);
  return { status: "Accepted" };
});
client.handle("ClearChargingProfile", ({ params }) =>
  ({ status: profiles.delete(params.chargingProfileId) ? "Accepted" : "Unknown" }));
client.handle("UpdateDynamicSchedule", ({ params }) => {
  const profile = profiles.get(params.chargingProfileId);
  if (profile?.chargingProfileKind !== "Dynamic") process.exit(2);
  period(profile).limit = params.scheduleUpdate.limit;
  return { status: "Accepted" };
});

function event(eventType) {
  const timestamp = new Date(nowMs).toISOString();
  return client.call("TransactionEvent", {
    eventType, timestamp, seqNo: seqNo++, triggerReason: "Trigger", evse: { id: 1 },
    transactionInfo: { transactionId: "t1" }, meterValue: [{ timestamp, sampledValue: [{ value: wh }] }],
  });
}

async function main() {
  await client.connect();
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "v", model: "m" } });
  for await (const seconds of readline.createInterface({ input: process.stdin })) {
    nowMs += 1000 * seconds;
    wh += amps() * 230 * seconds / 3600;
    await event(seqNo ? "Updated" : "Started");
    console.log(amps());
  }
  await client.close();
}

main();
