const byId = (id) => document.getElementById(id);
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
let latest;

// Show a message in a notice, or hide the notice if there is none.
function tell(notice, message) {
  Object.assign(notice, { hidden: !message, textContent: message });
}

async function ask(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-Requested-With": "dashboard" };
  const answer = await fetch(path, { method, headers, body: JSON.stringify(body) });
  if (answer.status === 401) location.replace("login");
  const content = await answer.json();
  if (!answer.ok) throw new Error(content.detail);
  return content;
}

function showSite({ price, has_fees, site, now, timezone, peaks, advice, battery }) {
  tell(byId("advice"), advice);
  tell(byId("battery"), battery);
  const [figure, words] = byId("price").children;
  figure.textContent = price ?? "";
  words.textContent = price === null ? "No price for now yet" : `a kWh now${has_fees ? ", with fees" : ""}`;
  byId("site").textContent = `${site} It is ${now.slice(11)} in ${timezone}.`;
  byId("peaks").replaceChildren(...peaks.map(({ peak_kw, terms }) =>
    element("p", { textContent: `The peak so far is ${peak_kw.toFixed(1)} kW. It costs ${terms}.` })));
}

function showFaults({ faults }) {
  byId("has-faults").hidden = byId("faults").hidden = !faults.length;
  byId("has-faults").firstChild.textContent =
    faults.length === 1 ? "One thing needs your attention." : `${faults.length} things need your attention.`;
  byId("faults").lastElementChild.replaceChildren(
    ...faults.map((textContent) => element("p", { className: "notice", textContent })));
}

function showPastSessions({ past_sessions }) {
  const rows = past_sessions.map((cells) => {
    const row = element("tr");
    row.append(...cells.map((textContent) => element("td", { textContent })));
    return row;
  });
  byId("sessions").querySelector("tbody").replaceChildren(...rows);
  byId("sessions").querySelector("table").hidden = !rows.length;
  byId("sessions").lastElementChild.textContent = rows.length
    ? "The saving is against charging at full power on arrival." : "None has ended yet.";
}

function redraw() {
  if (latest && window.Plotly) showChart(latest);
}

async function refresh() {
  latest = await ask("GET", "status");
  for (const show of [showSite, showFaults, showCars, showPastSessions, redraw]) show(latest);
}

async function watch() {
  try {
    if (!document.hidden || !latest) await refresh();
    tell(byId("trouble"), "");
  } catch {
    tell(byId("trouble"), "The service does not answer, so this page is out of date.");
  }
  setTimeout(watch, {{ 1000 if simulated else 3000 }});
}

matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
watch();
