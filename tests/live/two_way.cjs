// An independent two-way charger of OCPP 2.1, with a battery of 10 kWh that is half full.
// For each line of input it runs that many seconds, reports its meter, and prints its power in kW.
const readline = require("node:readline");
const { client, start } = require("./strict.cjs");

const profiles = new Map();
let nowMs = Date.parse(start), importedWh = 0, exportedWh = 0, seqNo = 0, mayFeedBack = false;

const schedule = (profile) => profile.chargingSchedule[0];
const hasExpired = (profile) =>
  profile.chargingProfileKind === "Dynamic" && nowMs >= profile.updatedMs + 1000 * schedule(profile).duration;

function watts() {
  const inForce = [...profiles.values()].filter((each) => each.transactionId && !hasExpired(each));
  const top = inForce.sort((a, b) => b.stackLevel - a.stackLevel)[0];
  if (!top) return 0;
  const period = schedule(top).chargingSchedulePeriod[0];
  const perUnit = schedule(top).chargingRateUnit === "A" ? 230 : 1;
  const feedsBack = mayFeedBack && period.operationMode === "CentralSetpoint";
  return perUnit * (feedsBack ? Math.max(period.setpoint, period.dischargeLimit) : period.limit);
}

client.handle("NotifyAllowedEnergyTransfer", ({ params }) => {
  mayFeedBack = params.transactionId === "t1" && params.allowedEnergyTransfer.includes("AC_BPT");
  return { status: "Accepted" };
});
client.handle("SetChargingProfile", ({ params: { chargingProfile } }) => {
  profiles.set(chargingProfile.id, { ...chargingProfile, updatedMs: nowMs });
  return { status: "Accepted" };
});
client.handle("ClearChargingProfile", ({ params }) =>
  ({ status: profiles.delete(params.chargingProfileId) ? "Accepted" : "Unknown" }));
client.handle("UpdateDynamicSchedule", ({ params }) => {
  const profile = profiles.get(params.chargingProfileId);
  Object.assign(schedule(profile).chargingSchedulePeriod[0], params.scheduleUpdate);
  profile.updatedMs = nowMs;
  return { status: "Accepted" };
});

function event(eventType) {
  const timestamp = new Date(nowMs).toISOString();
  const sampledValue = [
    { value: importedWh },
    { value: exportedWh, measurand: "Energy.Active.Export.Register" },
    { value: 50 + (importedWh * 0.9 - exportedWh / 0.9) / 100, measurand: "SoC" },
  ];
  return client.call("TransactionEvent", {
    eventType, timestamp, seqNo: seqNo++, triggerReason: "Trigger", evse: { id: 1 },
    transactionInfo: { transactionId: "t1" }, meterValue: [{ timestamp, sampledValue }],
  });
}

async function main() {
  await client.connect();
  await client.call("BootNotification", { reason: "PowerUp", chargingStation: { vendorName: "v", model: "m" } });
  for await (const seconds of readline.createInterface({ input: process.stdin })) {
    const power = watts();
    nowMs += 1000 * seconds;
    importedWh += Math.max(power, 0) * seconds / 3600;
    exportedWh += Math.max(-power, 0) * seconds / 3600;
    await event(seqNo ? "Updated" : "Started");
    console.log(power / 1000);
  }
  await client.close();
}

main();
